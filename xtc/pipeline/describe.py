"""Reads each variable once, and settles all that the later stages need to know of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from xtc.engine.checkpoints import digest
from xtc.engine.planner import Plan
from xtc.errors import about, describe, warn
from xtc.labels.examination import examine
from xtc.labels.finishing import Finisher
from xtc.labels.limits import Limits
from xtc.labels.report import Report
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Problem
from xtc.pipeline.containers import Key, Selected
from xtc.pipeline.options import Options
from xtc.pipeline.plan import in_chunks


@dataclass(frozen=True)
class Description:
    """A variable that is known to be fit to complete."""

    variable: GappyVariable
    options: Options
    plan: Plan
    finisher: Finisher
    problem: Problem | None  # None if it has nothing to fill, or only one value to fill with

    @classmethod
    def of(cls, variable: GappyVariable, options: Options, plan: Plan) -> "Description":
        """Raises XtcError for whatever is wrong with the values or the method's parameters."""
        variable.check_values(options.snap)
        limits = Limits.of(variable, options.bounds, options.snap)
        finisher, problem = Finisher.of(variable, limits, bool(options.interval)), None
        if variable.to_fill and variable.survey.least < variable.survey.most:
            problem = variable.problem(options.max_iter, options.tol, options.seed)
            options.method.check(problem)
        return cls(variable, options, plan, finisher, problem)

    @cached_property
    def key(self) -> str:
        """A hash of the data and the settings, but not of the budget, chunks or workers."""
        variable, facts = self.variable, self.problem and self.problem.facts()
        return digest(variable.fingerprints(), variable.domain.shape, facts)

    @property
    def label(self) -> str:
        report = self.first_report()
        return report.variable or report.method

    def first_report(self) -> Report:
        """The report as it stands before any fit."""
        variable, options, name = self.variable, self.options, self.variable.array.name
        return Report(
            variable=None if name is None else str(name),
            method=options.method.as_choice()["name"],
            stop_reason="constant" if variable.to_fill else "no_gaps",
            observed=variable.survey.observed,
            filled=variable.to_fill,
            left_empty=variable.gaps - variable.to_fill,
            seed=options.seed,
            interval=options.interval,
            warnings=list(variable.warnings),
        )


def describe_all(variables: Sequence[Selected], plans: Sequence[Plan]) -> dict[Key, Description]:
    """The descriptions of those that have gaps or were asked for by name."""
    found = {}
    for selected, plan in zip(variables, plans, strict=True):
        options, name = selected.options, selected.array.name
        with about(name):
            is_hashed = options.store is not None
            variable = examine(in_chunks(selected.array, plan), options, is_hashed)
            if variable.gaps or selected.is_named:
                found[selected.key] = Description.of(variable, options, plan)
                continue
        for warning in variable.warnings:
            warn(f"In {describe(name)}, {warning}")
    return found


def run_key(options: Options, descriptions: Mapping[Key, Description]) -> str:
    """A hash of all that the output depends on."""
    asked = [options.method.as_choice(), options.snap, options.interval, options.bounds]
    keys = [description.key for description in descriptions.values()]
    return digest([*asked, *[options.effort] * options.is_fast], keys)
