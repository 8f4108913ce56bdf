"""`complete`, for each kind of array."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, Unpack, overload

import dask.array as da
import numpy as np
import xarray as xr

from xtc.completion import Completion
from xtc.engine.planner import Plan
from xtc.errors import XtcError, about, describe, warn
from xtc.job import Job
from xtc.labels.gaps import UNNAMED, aligned, mask_name
from xtc.labels.report import ATTRIBUTE, Reports, read_report
from xtc.labels.result import companion_names
from xtc.labels.variable import check_kind, examine
from xtc.options import Keywords, Options
from xtc.planning import in_blocks, plan_for, within

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Names = Hashable | Iterable[Hashable] | None


@overload
def complete(
    data: Labelled, *, variables: Names = None, **keywords: Unpack[Keywords]
) -> Labelled: ...
@overload
def complete(data: Any, *, variables: Names = None, **keywords: Unpack[Keywords]) -> Any: ...
def complete(data: Any, *, variables: Names = None, **keywords: Unpack[Keywords]) -> Any:
    """Fill the gaps in an array of two or more dimensions, and return one of the same kind.

    The work is done at once, on Dask if the data is a Dask array. The input is never changed, and
    observed cells come back bit for bit.

    Parameters
    ----------
    data
        A NumPy, masked or Dask array, a DataArray or a Dataset. NaN and declared fill values are
        gaps.
    variables
        For a Dataset, the names to complete. By default, the numeric variables that have gaps.
    method : default "auto"
        A name, a method object such as ``xtc.Adaptive(smoothness=0)``, or a report's ``choice``.
        "auto" chooses settings on a hold-out.
    alphabet : default "auto"
        The values that cells may take, an ``xtc.Alphabet``, or None for continuous data. "auto"
        reads ``attrs["alphabet"]``, then ``attrs["flag_values"]``, then integer storage.
    snap : default True
        Round filled cells to the alphabet. False gives the estimate itself, as floats.
    mask
        True where observed, broadcast by name. By default, the coordinate ``<name>_observed``.
    domain : default "auto"
        True where filling is wanted, or "all". "auto" leaves land empty.
    store, overwrite
        Write the result to this Zarr store, a path or a URL, and return it opened lazily. The run
        then keeps checkpoints beside it, and the same call goes on from them.
    memory, scratch
        A budget for working arrays, such as "2GB", and the directory for what does not fit it.
    interval
        A coverage such as 0.9. Adds ``<name>_lower`` and ``<name>_upper``, or for classes
        ``<name>_confidence``.
    max_iter, tol
        The method's own by default. ``tol=0`` runs exactly ``max_iter`` iterations.
    seed : default 0
        Seeds the hold-out and the randomized SVD.
    progress
        Draw a progress bar. By default, only in a terminal or a notebook.

    Raises
    ------
    XtcError
        For input or parameters that cannot work, before any iteration is run.
    """
    if isinstance(data, xr.Dataset):
        return _complete_dataset(data, variables, Options.of(keywords))
    with about(data.name if isinstance(data, xr.DataArray) else None):
        options = Options.of(keywords)
        if variables is not None:
            raise XtcError("variables= applies to a Dataset only. Leave it out.")
    if isinstance(data, xr.DataArray):
        return _complete_array(data, options)
    return _complete_bare(data, options)


def _complete_array(array: xr.DataArray, options: Options) -> xr.DataArray:
    def attempt(job: Job) -> xr.DataArray:
        with about(array.name):
            plan = plan_for(array, options)
        with within([plan]):
            with about(array.name):
                completion = Completion(examine(in_blocks(array, plan), options), options, plan)
            [(result, companions)] = job.run([completion])
            result = result.assign_coords(companions)
            if not job.output:
                return _chunked_like(array, result)
            has_name = isinstance(array.name, str) and array.name not in array.coords
            name = array.name if has_name else UNNAMED
            stored = job.output.write(result.to_dataset(name=name))[name]
        stored.name = array.name
        return stored

    with about(array.name):
        job = Job(array, options)
    return job.see_through(attempt)


def _chunked_like(model: xr.DataArray, result: Any) -> Any:
    if not model.chunks:
        return result.compute()
    chunks = dict(zip(model.dims, model.chunks, strict=True))
    return result if result.chunks == model.chunks else result.chunk(chunks)


def _complete_bare(data: Any, options: Options) -> Any:
    if not isinstance(data, np.ndarray | da.Array | list | tuple):
        raise XtcError(
            f"Cannot complete a {type(data).__name__}. Convert it to a NumPy, Dask or xarray array."
        )
    if options.interval:
        raise XtcError("A bare array has no place for an interval. Wrap it in xr.DataArray(...).")
    library = da.ma if isinstance(data, da.Array) else np.ma
    sample = getattr(data, "_meta", data)
    if not isinstance(sample, np.ma.MaskedArray):
        return _complete_array(unnamed(data), options).data
    array, hidden = unnamed(library.getdata(data)), library.getmaskarray(data)
    if options.mask is not None:
        with about(None):
            hidden = hidden | ~aligned(options.mask, array, "mask")
    result = _complete_array(array, replace(options, mask=~hidden))
    if options.store is not None:
        library = da.ma
    unwanted: Any = False
    if not isinstance(options.domain, str):
        unwanted = ~aligned(options.domain, array, "domain")
    left_empty = ~result.coords[mask_name(None)].data & unwanted
    return library.masked_array(result.data, left_empty, fill_value=sample.fill_value)


def unnamed(data: Any) -> xr.DataArray:
    array = xr.DataArray(data)
    array.name = None  # xarray borrows a Dask array's key
    return array


def _complete_dataset(dataset: xr.Dataset, variables: Names, options: Options) -> xr.Dataset:
    def attempt(job: Job) -> xr.Dataset:
        plans = plan_dataset(dataset, variables, options)
        with within(plans.values()):
            result = _filled_dataset(dataset, plans, variables is not None, options, job)
            return job.output.write(result) if job.output else result

    return Job(dataset, options).see_through(attempt)


def plan_dataset(dataset: xr.Dataset, variables: Names, options: Options) -> dict[Hashable, Plan]:
    plans: dict[Hashable, Plan] = {}
    held = 0  # by the earlier variables' fills
    for name in candidates(dataset) if variables is None else named(dataset, variables):
        with about(name):
            plans[name] = plan = plan_for(dataset[name], options, held)
        if not plan.scratch_disk and dataset[name].chunks:
            held += 8 * dataset[name].size
    return plans


def _filled_dataset(
    dataset: xr.Dataset,
    plans: dict[Hashable, Plan],
    even_if_whole: bool,
    options: Options,
    job: Job,
) -> xr.Dataset:
    completions = []
    for name, plan in plans.items():
        with about(name):
            variable = examine(in_blocks(dataset[name], plan), options)
            if variable.gaps or even_if_whole:
                completions.append(Completion(variable, options, plan))
    result, reports = dataset.copy(), Reports()
    for array, companions in job.run(completions):
        if not job.output:
            like_input = partial(_chunked_like, dataset[array.name])
            array, companions = like_input(array), {k: like_input(v) for k, v in companions.items()}
        if ATTRIBUTE in dataset[array.name].attrs:  # an earlier fill's bounds no longer hold
            result = result.drop_vars(companion_names(array.name), errors="ignore")
        result = result.assign({array.name: array.variable, **companions})
        result.coords[mask_name(array.name)] = array.coords[mask_name(array.name)].variable
        reports[array.name] = read_report(array.attrs)
    if reports:
        result.attrs[ATTRIBUTE] = json.dumps(reports.to_dict())
    return result


def named(dataset: xr.Dataset, variables: Any) -> list[Hashable]:
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    names = [variables] if is_one else list(dict.fromkeys(variables))
    if unknown := [name for name in names if name not in dataset.data_vars]:
        choices = ", ".join(map(repr, dataset.data_vars))
        raise XtcError(f"There is no data variable {unknown[0]!r}. Choose from {choices}.")
    return names


def candidates(dataset: xr.Dataset) -> list[Hashable]:
    """The variables of a kind that can be completed. If there is none, the error says why."""
    refused: dict[Hashable, XtcError] = {}
    for name, array in dataset.data_vars.items():
        try:
            check_kind(array)
        except XtcError as error:
            refused[name] = error
    if not dataset.data_vars:
        raise XtcError("The dataset has no data variables. Open the group that holds the data.")
    completed = [name for name, array in dataset.data_vars.items() if ATTRIBUTE in array.attrs]
    added = {companion for name in completed for companion in companion_names(name)}
    names = [name for name in dataset.data_vars if name not in refused and name not in added]
    for name, reason in refused.items():
        if not names:
            with about(name):
                raise reason
        if dataset[name].ndim and dataset[name].dtype.kind in "fc" and dataset[name].isnull().any():
            warn(f"The gaps in {describe(name)} are left as they are: {reason}")
    return names
