"""A call's whole story."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeVar

from xtc.io.formats import Writer
from xtc.io.output import Output
from xtc.pipeline.assemble import assemble
from xtc.pipeline.containers import Assembled, Container, Key
from xtc.pipeline.derived import (
    complete_direction,
    complete_in_units,
    complete_panel,
    panels,
    units_of,
)
from xtc.pipeline.describe import Description, describe_all, run_key
from xtc.pipeline.fill import fill
from xtc.pipeline.options import Options
from xtc.pipeline.plan import plan_all, with_wrapping, within
from xtc.pipeline.restarts import with_restarts
from xtc.system.cluster import active_client
from xtc.system.progress import Progress

T = TypeVar("T")

# Given a label, and whether to draw: what a variable's fit reports its progress to.
Display = Callable[[str, bool | None], AbstractContextManager[Progress]]


def run(data: Container[T], options: Options, display: Display, writer: Writer | None = None) -> T:
    """Returns the data with its gaps filled. `writer` is for an output that is not Zarr."""
    output = None
    if options.store is not None:
        with data.naming_errors():
            inputs = *data.inputs, options.mask, options.domain
            output = Output(options.store, options.overwrite, inputs, writer)
            output.check_can_hold(data.inputs)
    with output.claimed() if output else nullcontext():
        stages = partial(_stages, data, options, display, output)
        return with_restarts(stages, active_client(data.lazy_array), output)


def _stages(data: Container[T], options: Options, display: Display, output: Output | None) -> T:
    """All that is wrong with any variable is raised before the first is filled."""
    variables = list(map(with_wrapping, data.variables(options)))
    plans = plan_all(variables)
    with within(plans):
        found = describe_all(variables, plans)
        if output:
            output.begin(run_key(options, found.to_complete), data.lazy_array)
        results: dict[Key, Assembled] = {}
        for members, others in panels(found):
            results |= complete_panel(members, others, partial(complete, display=display))
        for key, each in found.to_complete.items():  # and in their own order
            results[key] = results.pop(key) if key in results else complete(each, display, output)
        return data.write(results, output) if output else data.merge(results)


def complete(description: Description, display: Display, output: Output | None = None) -> Assembled:
    """One variable's labelled result."""
    if not description.problem:
        return assemble(description, None, output)
    if description.period:
        return complete_direction(description, partial(complete, display=display))
    if units := units_of(description):
        return complete_in_units(description, units, partial(complete, display=display))
    with display(description.label, description.options.progress) as progress:
        filled = fill(description, output, progress)
    return assemble(description, filled, output)
