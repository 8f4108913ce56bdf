"""Chooses a variable's method and fits it: in blocks, or as one tensor."""

import time
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da

from xtc.blockwise.estimation import estimate_in_blocks
from xtc.engine.blocks.planner import BlockPlan
from xtc.engine.blocks.runner import Runner
from xtc.engine.blocks.workspace import Workspace
from xtc.engine.checkpoints import Journal
from xtc.engine.planner import Plan
from xtc.errors import about
from xtc.io.output import Output
from xtc.pipeline.block_outputs import BlockOutputs
from xtc.pipeline.describe import Description
from xtc.pipeline.plan import in_chunks, within
from xtc.pipeline.whole import estimate_whole
from xtc.system import process
from xtc.system.progress import Progress
from xtc.tuning.fitting import FitContext
from xtc.tuning.goal import Estimation


@dataclass(frozen=True)
class Filled:
    estimation: Estimation
    seconds: float


def fill(description: Description, output: Output | None, progress: Progress) -> Filled:
    """In blocks if the plan has them and they suit the data."""
    plan, started = description.plan, time.perf_counter()
    with about(description.variable.array.name):
        journal = output.journal.at(description.key) if output else Journal()
        if not isinstance(plan, BlockPlan):
            found = _whole(description, plan, journal, progress)
        elif isinstance(tried := _in_blocks(description, plan, output, journal, progress), str):
            assert plan.whole
            found = _whole(description, replace(plan.whole, why_whole=tried), journal, progress)
        else:
            found = tried
    return Filled(found, time.perf_counter() - started)


def _in_blocks(
    description: Description,
    plan: BlockPlan,
    output: Output | None,
    journal: Journal,
    progress: Progress,
) -> Estimation | str:
    """The estimation, or else why blocks would lose."""
    variable, problem, options = description.variable, description.problem, description.options
    assert problem
    workspace = Workspace(
        Runner(variable.values, plan.threads), plan, progress, journal.at("blocks")
    )
    fields = partial(BlockOutputs(description, output).fields, journal.at("chunks"))
    with process.tuned():
        return estimate_in_blocks(
            variable, problem, options, workspace, description.finisher, fields
        )


def _whole(
    description: Description, plan: Plan, journal: Journal, progress: Progress
) -> Estimation:
    variable, options, warnings = description.variable, description.options, []
    if plan is not description.plan:  # whose state may go to scratch, and so need chunks
        variable = replace(variable, values=in_chunks(variable.array, plan).data)
    if journal.folder and not plan.checkpoint_disk:
        journal = Journal()
        warnings.append("the output's disk had no room for checkpoints, so the run kept none.")
    if plan.workers and plan.scratch_disk and options.scratch is not None:
        warnings.append(
            "scratch= has no say on a cluster, where Dask spills to each worker's local_directory. "
            "Set that when you start the workers."
        )
    problem = variable.problem(options.max_iter, options.tol, options.seed)
    with within([plan]):
        context = FitContext(None, plan, progress, journal, isinstance(variable.values, da.Array))
        found = estimate_whole(variable, problem, options, context, description.finisher)
    layout = {"kind": "whole", "reason": plan.why_whole} if plan.why_whole else None
    return replace(found, warnings=[*warnings, *found.warnings], layout=layout)
