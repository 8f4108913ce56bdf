"""A call's whole story."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeVar

from xtc.io.formats import Writer
from xtc.io.output import Output
from xtc.pipeline.assemble import assemble
from xtc.pipeline.containers import Assembled, Container, Key, Selected
from xtc.pipeline.derived import (
    complete_direction,
    complete_in_units,
    complete_panel,
    panels,
    units_of,
)
from xtc.pipeline.describe import Described, Description, describe_all, run_key
from xtc.pipeline.fill import fill
from xtc.pipeline.options import Options
from xtc.pipeline.plan import plan_all, with_wrapping, within
from xtc.pipeline.restarts import with_restarts
from xtc.pipeline.update import update
from xtc.system.cluster import active_client
from xtc.system.progress import Progress

T = TypeVar("T")

# Given whether to draw: what a call reports its progress to.
Display = Callable[[bool | None], AbstractContextManager[Progress]]


def run(data: Container[T], options: Options, display: Display, writer: Writer | None = None) -> T:
    """Returns the data with its gaps filled. `writer` is for an output that is not Zarr."""
    output = None
    if options.store is not None:
        with data.naming_errors():
            inputs = *data.inputs, options.mask, options.domain
            output = Output(options.store, options.overwrite, inputs, writer, update=options.update)
            output.check_can_hold(data.inputs)
    with output.claimed() if output else nullcontext(), display(options.progress) as progress:
        stages = partial(_stages, data, options, progress, output)
        return with_restarts(stages, active_client(data.lazy_array), output)


def _stages(data: Container[T], options: Options, progress: Progress, output: Output | None) -> T:
    """All that is wrong with any variable is raised before the first is filled."""
    if output and output.is_to_be_updated:
        fill_window = partial(_complete_window, progress=progress)
        return data.from_groups(update(data.in_groups(), options, output, fill_window, progress))
    variables = list(map(with_wrapping, data.variables(options)))
    plans = plan_all(variables)
    with within(plans):
        found = describe_all(variables, plans)
        if output:
            output.begin(run_key(options, found.to_complete), data.lazy_array)
        results = _complete_all(found, progress, output)
        progress.note("writing" if output else "finishing")
        return data.write(results, output) if output else data.merge(results)


def _complete_window(variables: Sequence[Selected], progress: Progress) -> dict[Key, Assembled]:
    variables = list(map(with_wrapping, variables))
    with within(plans := plan_all(variables)):
        return _complete_all(describe_all(variables, plans), progress, None)


def _complete_all(
    found: Described, progress: Progress, output: Output | None
) -> dict[Key, Assembled]:
    together = panels(found)
    progress.expect(len(found.to_complete) - sum(len(members) - 1 for members, _ in together))
    results: dict[Key, Assembled] = {}
    for members, others in together:
        results |= complete_panel(members, others, partial(complete, progress=progress))
    for key, each in found.to_complete.items():  # and in their own order
        results[key] = results.pop(key) if key in results else complete(each, progress, output)
    return results


def complete(
    description: Description, progress: Progress, output: Output | None = None
) -> Assembled:
    """One variable's labelled result."""
    if description.problem and description.period:
        return complete_direction(description, partial(complete, progress=progress))
    if description.problem and (units := units_of(description)):
        return complete_in_units(description, units, partial(complete, progress=progress))
    with progress.variable(description.label):
        filled = fill(description, output, progress) if description.problem else None
    return assemble(description, filled, output)
