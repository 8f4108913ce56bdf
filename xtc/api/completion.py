"""`complete`, for each kind of array."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar, Unpack, overload

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xtc.api import frames, quantities
from xtc.errors import XtcError, about
from xtc.labels.examination import examine
from xtc.labels.gaps import aligned
from xtc.labels.report import read_report
from xtc.labels.variable import SPARSE
from xtc.pipeline.containers import InGroups, Names, OneArray
from xtc.pipeline.options import Keywords, Options
from xtc.pipeline.run import run
from xtc.view.progress import progress_bar

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@overload
def complete(
    data: Labelled, *, variables: Names = None, **keywords: Unpack[Keywords]
) -> Labelled: ...
@overload
def complete(data: Any, *, variables: Names = None, **keywords: Unpack[Keywords]) -> Any: ...
def complete(data: Any, *, variables: Names = None, **keywords: Unpack[Keywords]) -> Any:
    """Fill the gaps in an array or a table, and return one of the same kind.

    The work is done at once, on Dask if the data is a Dask array. The input is never changed, and
    observed cells come back bit for bit.

    Parameters
    ----------
    data
        A NumPy, masked or Dask array, a DataArray or a Dataset, or a pandas Series or DataFrame.
        NaN and declared fill values are gaps.
    variables
        For a Dataset or a DataFrame, the names to complete. By default, the numeric
        variables that have gaps.
    method : default "auto"
        A name, a method object such as ``xtc.Adaptive(smoothness=0)``, or a report's ``choice``.
        "auto" blends the models that do best on a hold-out, and fills a large tensor in blocks.
    effort : default "normal"
        "fast" gives "auto" a short search and a few iterations, for a first look or a huge cube.
    alphabet : default "auto"
        The values that cells may take, an ``xtc.Alphabet``, or None for continuous data. "auto"
        reads ``attrs["alphabet"]``, then ``attrs["flag_values"]``, then integer storage.
        "classes" takes the values as codes that have no order.
    snap : default True
        Round filled cells to the alphabet. False gives the estimate itself, as floats.
    mask
        True where observed, broadcast by name. By default, the coordinate ``<name>_observed``.
        Text names a variable or coordinate, as in "clear", "~cloud", "quality>=4" or "qa&8==0".
    domain : default "auto"
        True where filling is wanted, a name as for `mask`, or "all". "auto" leaves land empty,
        and "holes" fills only the gaps that observations enclose.
    missing
        A number that marks gaps, or several, beyond those that the data declares.
    bounds
        The least and greatest value that a fill may take, such as ``(0, None)``. By default, data
        that is never negative stays so, and a share within 1 or 100. ``(None, None)`` lifts that.
    circular
        The period of values that wrap, such as 360, or 0 for none. By default, from standard_name.
    covariates : default "auto"
        The other variables and coordinates that may inform a fill: names, or None. "auto" uses
        those that help on the hold-out.
    periodic
        The dims that wrap, or ``[]`` for none. By default, a longitude that goes round the globe.
    max_gap
        Leave longer outages empty: a number of time steps, a duration such as "6h", or either by
        dim, as in ``{"depth": 3}``.
    store, overwrite
        Write the result to this Zarr store, a path or a URL, and return it opened lazily. The run
        then keeps checkpoints beside it, and the same call goes on from them.
    update : default False
        If the store exists, fill only the time steps that it lacks, with its own choice and
        calibration, and append them. Its earlier values never change.
    memory, scratch
        A budget for working arrays, such as "2GB", and the directory for what does not fit it.
    interval
        A coverage such as 0.9. Adds ``<name>_lower`` and ``<name>_upper``, or for classes
        ``<name>_confidence``.
    samples
        A count such as 20. Adds ``<name>_samples``, that many plausible fills along a first dim
        ``sample``. A DataArray has no place for them, and so comes back as a Dataset.
    max_iter, tol
        The method's own by default. ``tol=0`` runs exactly ``max_iter`` iterations.
    seed : default 0
        Seeds the hold-out, the samples and the randomized SVD.
    progress
        Draw a progress bar. By default, only in a terminal or a notebook.

    Raises
    ------
    XtcError
        For input or parameters that cannot work, before any iteration is run.
    """
    is_table = isinstance(data, xr.Dataset | pd.DataFrame)
    with nullcontext() if is_table else about(data.name if hasattr(data, "coords") else None):
        options = Options.of(keywords)
        if variables is not None and not is_table:
            raise XtcError("variables= applies to a Dataset or a DataFrame only. Leave it out.")
    if options.samples and isinstance(data, pd.DataFrame | pd.Series):
        raise XtcError("a pandas table has no place for samples. Complete its to_xarray().")
    if options.samples and isinstance(data, xr.DataArray):
        variables = [name := OneArray(data).name_in_a_dataset]
        data = data.to_dataset(name=name)
    if isinstance(data, pd.DataFrame):
        return frames.complete_frame(data, variables, options, _complete_dataset)
    if isinstance(data, pd.Series):
        return frames.complete_series(data, options, _complete_dataset)
    if isinstance(data, xr.Dataset):
        dataset, units = quantities.without_units(data)
        return quantities.with_units(_complete_dataset(dataset, variables, options), units)
    if isinstance(data, xr.DataArray):
        array, units = quantities.without_units(data)
        return quantities.with_units(_complete_array(array, options), units)
    if quantities.is_quantity(data):
        return type(data)(_complete_bare(data.magnitude, options), data.units)
    return _complete_bare(data, options)


def _complete_dataset(dataset: xr.Dataset, variables: Names, options: Options) -> xr.Dataset:
    return run(InGroups({"": dataset}, {"": variables}), options, progress_bar)[""]


def _complete_array(array: xr.DataArray, options: Options) -> xr.DataArray:
    return run(OneArray(array), options, progress_bar)


def _complete_bare(data: Any, options: Options) -> Any:
    if type(data).__module__.startswith(("sparse", "scipy.sparse")):
        raise XtcError(f"Cannot complete the array: {SPARSE}")
    if not isinstance(data, np.ndarray | da.Array | list | tuple):
        raise XtcError(
            f"Cannot complete a {type(data).__name__}. Convert it to a NumPy, Dask, xarray or "
            "pandas object."
        )
    if options.interval or options.samples:
        added = "an interval" if options.interval else "samples"
        raise XtcError(f"A bare array has no place for {added}. Wrap it in xr.DataArray(...).")
    library = da.ma if isinstance(data, da.Array) else np.ma
    sample = getattr(data, "_meta", data)
    if not isinstance(sample, np.ma.MaskedArray):
        return _complete_array(unnamed(data), options).data
    array, hidden = unnamed(library.getdata(data)), library.getmaskarray(data)
    if options.mask is not None:
        with about(None):
            hidden = hidden | ~aligned(options.mask, array, "mask")
    options = replace(options, mask=~hidden)
    result = _complete_array(array, options)
    library = library if options.store is None else da.ma
    is_empty: Any = False
    if read_report(result.attrs).left_empty:
        variable = examine(array, options)
        is_empty = ~(variable.observed | variable.wanted)
    is_empty = is_empty | np.zeros_like(result.data, bool)
    return library.masked_array(result.data, is_empty, fill_value=sample.fill_value)


def unnamed(data: Any) -> xr.DataArray:
    array = xr.DataArray(data)
    array.name = None  # xarray borrows a Dask array's key
    return array
