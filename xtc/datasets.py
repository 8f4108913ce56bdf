"""Completing the variables of a Dataset, or of all the groups of a file."""

import json
from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import xarray as xr

from xtc.completion import Completion
from xtc.engine.planner import Plan
from xtc.errors import about, describe, warn
from xtc.io.formats import Groups, Writer
from xtc.job import Job
from xtc.labels.choosing import candidates, named, with_masks_from
from xtc.labels.examination import examine
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE, Reports, read_report
from xtc.labels.result import companion_names
from xtc.options import Options
from xtc.planning import chunked_like, in_blocks, plan_for, within

Names = Hashable | Iterable[Hashable] | None


def complete_groups(
    groups: Groups, chosen: Mapping[str, Names], options: Options, writer: Writer | None = None
) -> Groups:
    """Only the groups in `chosen` are worked on. The others pass through."""

    def attempt(job: Job) -> Groups:
        plans = plan_groups(groups, chosen, options)
        with within(plan for group in plans.values() for plan in group.values()):
            work = [
                (path, completion)
                for path in plans
                for completion in _checked(groups[path], plans[path], chosen[path], options)
            ]
            results = {path: group.copy() for path, group in groups.items()}
            reports = {path: Reports() for path in plans}
            filled = job.run([completion for _, completion in work])
            for (path, _), (array, companions) in zip(work, filled, strict=True):
                if not job.output:
                    like_input = partial(chunked_like, groups[path][array.name])
                    array = like_input(array)
                    companions = {name: like_input(part) for name, part in companions.items()}
                results[path] = _with(results[path], array, companions)
                reports[path][array.name] = read_report(array.attrs)
                results[path].attrs[ATTRIBUTE] = json.dumps(reports[path].to_dict())
            return job.output.write(results) if job.output else results

    return Job(list(groups.values()), options, writer).see_through(attempt)


def plan_groups(
    groups: Groups, chosen: Mapping[str, Names], options: Options
) -> dict[str, dict[Hashable, Plan]]:
    plans: dict[str, dict[Hashable, Plan]] = {path: {} for path in chosen}
    held = 0  # by the earlier variables' fills
    for path, variables in chosen.items():
        dataset = groups[path]
        for name in (
            candidates(dataset, options) if variables is None else named(dataset, variables)
        ):
            with about(name):
                plans[path][name] = plan = plan_for(dataset[name], options, held)
            held += plan._result_bytes * bool(dataset[name].chunks)
    return plans


def _checked(
    dataset: xr.Dataset, plans: Mapping[Hashable, Plan], variables: Names, options: Options
) -> Iterable[Completion]:
    options = with_masks_from(dataset, options)
    for name, plan in plans.items():
        with about(name):
            variable = examine(in_blocks(dataset[name], plan), options)
            is_wanted = variable.gaps or variables is not None
            completion = Completion(variable, options, plan) if is_wanted else None
        if completion:
            yield completion
        for warning in () if completion else variable.warnings:
            warn(f"In {describe(name)}, {warning}")


def _with(
    dataset: xr.Dataset, array: xr.DataArray, companions: Mapping[str, xr.Variable]
) -> xr.Dataset:
    if ATTRIBUTE in dataset[array.name].attrs:  # an earlier fill's bounds no longer hold
        dataset = dataset.drop_vars(companion_names(array.name), errors="ignore")
    dataset = dataset.assign({array.name: array.variable, **companions})
    dataset.coords[mask_name(array.name)] = array.coords[mask_name(array.name)].variable
    return dataset
