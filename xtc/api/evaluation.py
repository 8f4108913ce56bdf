"""Comparing methods on cells that are hidden from them."""

import json
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xtc import methods as known
from xtc.api import frames, quantities
from xtc.api.completion import unnamed
from xtc.errors import XtcError, about, optional, require_share, warn
from xtc.labels import blocks, gaps
from xtc.labels.choosing import candidates, named, rules_for, with_masks_from
from xtc.labels.covariates import check_named, lined_up, offered
from xtc.labels.dates import time_axes
from xtc.labels.examination import examine
from xtc.labels.geography import check_periodic, with_places
from xtc.labels.kinds import shortest_turn
from xtc.labels.sorting import in_order
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Method
from xtc.pipeline.containers import Selected
from xtc.pipeline.describe import Description
from xtc.pipeline.options import Keywords, Options
from xtc.pipeline.plan import in_chunks, plan_for, with_wrapping
from xtc.pipeline.restarts import with_restarts
from xtc.pipeline.run import complete
from xtc.system.cluster import active_client
from xtc.tuning import hiding
from xtc.tuning.depth import depth
from xtc.tuning.trial import hidden_like
from xtc.view.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELLS_DRAWN = 2000
PATTERNS = ("gaps", "scattered", "slices")
NOT_FOR_EVALUATION = ("method", "store", "overwrite", "update", "interval", "samples")


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """What `xtc.evaluate` found."""

    table: pd.DataFrame  # a row for each method: rmse, mae, nmse, wrong, seconds
    hidden: xr.DataArray  # True where a cell was hidden; pass it back as `hide`
    _pairs: pd.DataFrame  # for some hidden cells: the truth, and each method's fill
    _variable: tuple[str, str]  # its name and its units

    def plot(self) -> "Figure":
        """Draw each method's error and time, and its fills against the hidden values."""
        name, units = self._variable
        title = f"{name}: {int(self.hidden.sum()):,} cells hidden"
        drawing = optional("xtc.view.comparison", "plotting", "plot")
        return drawing.draw(self.table, self._pairs, title, units)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format, na_rep="-")
        return f"{int(self.hidden.sum()):,} cells hidden\n{table}"


def evaluate(
    data: Any,
    methods: str | Method | Sequence[Any] = ("auto", "dalrtc"),
    *,
    hide: Any = "gaps",
    share: float = 0.1,
    dim: Hashable = None,
    variable: Hashable = None,
    **keywords: Unpack[Keywords],
) -> Evaluation:
    """Hide some observed cells, fill them with each method, and score the fills.

    Parameters
    ----------
    data
        Anything that ``xtc.complete`` takes.
    methods
        Names, method objects or choices, as for ``method=``.
    hide
        "gaps" for pieces of the real gaps moved onto observed cells, "scattered" for single
        cells, "slices" for whole slices along `dim`, or a mask that is True where to hide.
    share
        Of the observed cells, or of the slices. Not used with a mask.
    dim
        For "slices". By default time, or else the first dim.
    variable
        For a Dataset with more than one candidate, which to use. For a DataFrame, the column to
        score; without it, a DataFrame of numbers is scored as one matrix.
    **keywords
        Those of ``xtc.complete``, less ``method`` and those that write or add to a result.

    Returns
    -------
    Evaluation
        It has ``table``, a DataFrame with a row for each method, ``hidden``, the mask, and
        ``plot()``.
    """
    if misplaced := [name for name in NOT_FOR_EVALUATION if name in keywords]:
        raise XtcError(f"evaluate() does not take {misplaced[0]}=. List the methods in methods=.")
    options = Options.of(keywords)
    if isinstance(data, pd.DataFrame) and (variable is not None or _has_labels(data)):
        asked = None if variable is None else [variable]
        source, _, options = frames.read_frame(data, asked, options)
        data, variable = source.groups[""], None if variable is None else str(variable)
    elif isinstance(data, xr.Dataset | xr.DataArray):
        data = quantities.without_units(data)[0]  # type: ignore[type-var]
    elif quantities.is_quantity(data):
        data = data.magnitude
    array = _one_array(data, variable, options)
    offers = offered(data if isinstance(data, xr.Dataset) else array, array, options)
    if isinstance(data, xr.Dataset):
        array = with_places(data, array.name)
        options = rules_for(data, array.name, with_masks_from(data, options))
    is_one = isinstance(methods, str | Method | Mapping)
    chosen = [known.resolve(method) for method in ([methods] if is_one else methods)]  # type: ignore[union-attr]
    if not chosen:
        raise XtcError("methods= is empty. Name one or more.")
    compare = partial(_compare, array, offers, chosen, options, hide, share, dim)
    return with_restarts(compare, active_client(array.data) if array.chunks else None, None)


def _compare(
    given: xr.DataArray,
    offers: Mapping[str, xr.DataArray],
    chosen: Sequence[Method],
    options: Options,
    hide: Any,
    share: float,
    dim: Hashable,
) -> Evaluation:
    with about(given.name):
        check_periodic([given], options.periodic)
        check_named(options, [offers], [])
        rules, fully = options, all(map(_ignores_positions, chosen))
        array, options, order = in_order(given, options, fully)
        if not isinstance(hide, str):
            hide = order.applied(gaps.aligned(hide, given, "mask to hide"), given.dims)
        asked = (
            Selected(("", array.name), array, replace(options, method=m), True) for m in chosen
        )
        runs = [with_wrapping(each).options for each in asked]
        plans = [plan_for(array, run, covariates=len(offers)) for run in runs]
        for plan in plans:
            array = in_chunks(array, plan)
        whole = examine(array, options)
        whole.check_values(options.snap)
        moved = _hidden_cells(whole, hide, share, dim, options.seed)
        hidden = moved.mask
        lazily = blocks.like(hidden, whole.values)
        options = replace(
            options, mask=whole.observed & ~lazily, domain=whole.wanted | lazily, max_gap=None
        )
        covariates = {}
        for name, each in offers.items() if whole.is_ordered else ():
            lined = lined_up(each, rules, array.dims, order, False)
            everything = tuple(slice(0, length) for length in lined.shape)
            covariates[name] = moved.from_covariate(np.asarray(lined[everything]))
        gappy = replace(examine(array, options), covariates=covariates)
        descriptions = [Description.of(gappy, *pair) for pair in zip(runs, plans, strict=True)]
    rows, fills = [], []
    with progress_bar(options.progress) as progress:
        progress.expect(len(descriptions))
        for description in descriptions:
            started = time.perf_counter()
            filled = complete(description, progress)[0].data
            pairs = dask.compute(filled[blocks.like(hidden, filled)], whole.values[lazily])
            rows.append(_scores(description, *pairs) | {"seconds": time.perf_counter() - started})
            truth, *fill = (each[:: len(each) // CELLS_DRAWN + 1] for each in pairs[::-1])
            fills += fill
    index = pd.Index([_label(method) for method in chosen], name="method")
    coords = {name: array.coords[name].variable for name in array.dims if name in array.coords}
    mask = order.undone(xr.DataArray(hidden, coords, array.dims, "hidden"))
    variable = str(given.name or "the array"), str(given.attrs.get("units", ""))
    some = pd.DataFrame(np.column_stack([truth, *fills]))
    return Evaluation(pd.DataFrame(rows, index), mask, some, variable)


def _ignores_positions(method: Method) -> bool:
    """Whether the order of the dims means nothing to its parameters."""
    return len(method.as_choice()) == 1 or (method.prefers_memory and not method.goes_by_position)


def _has_labels(frame: pd.DataFrame) -> bool:
    return not all(map(pd.api.types.is_numeric_dtype, frame.dtypes))


def _one_array(data: Any, variable: Hashable, options: Options) -> xr.DataArray:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if not isinstance(data, xr.Dataset):
        return data if isinstance(data, xr.DataArray) else unnamed(data)
    names = candidates(data, options) if variable is None else named(data, variable)
    names = [name for name in names if len(names) > 1 and data[name].isnull().any()] or names
    if len(names) > 1:
        raise XtcError(f"Choose one of {', '.join(map(repr, names))} with variable= (--var).")
    return data[names[0]]


def _hidden_cells(
    whole: GappyVariable, hide: Any, share: float, dim: Hashable, seed: int
) -> hiding.Hidden:
    array, observed, rng = whole.array, np.asarray(whole.observed), np.random.default_rng(seed)
    share = require_share("share", share, ends_allowed=False)
    real, moved = ~observed & np.asarray(whole.wanted), None
    if not isinstance(hide, str):
        hidden = observed & np.asarray(gaps.aligned(hide, array, "mask to hide"))
    elif hide not in PATTERNS:
        raise XtcError(f"hide={hide!r} is not valid. Use one of {', '.join(PATTERNS)}, or a mask.")
    elif hide == "slices":
        if dim is not None and dim not in array.dims:
            raise XtcError(f"dim={dim!r} is not among {array.dims}. Choose one of them.")
        axis = (*time_axes(array), 0)[0] if dim is None else array.dims.index(dim)
        hidden = hiding.slices(observed, axis, share, rng)
    elif hide == "gaps" and whole.to_fill:
        problem = whole.problem(None, None, seed)
        moved = hidden_like(observed, real, share, problem, depth(observed, problem), rng)
        hidden = moved.mask
    else:
        if hide == "gaps":
            warn("The data has no gaps to imitate, so scattered cells are hidden.")
        hidden = hiding.scattered(observed, share, rng)
    if not hidden.any():
        raise XtcError("no observed cell would be hidden. Raise share, or check the mask to hide.")
    return moved or hiding.Hidden.anywhere(hidden, real, rng)


def _scores(description: Description, fills: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    fills, truth = fills.astype(np.float64), truth.astype(np.float64)
    whole, period = description.variable, description.period
    if period:
        fills = truth + shortest_turn(fills - truth, period)
    scores = dict.fromkeys(("rmse", "mae", "nmse", "wrong"), np.nan)
    if whole.is_ordered:
        squares, energy = np.mean((fills - truth) ** 2), np.mean(truth**2)
        nmse = squares / energy if energy else np.nan
        scores |= {"rmse": squares**0.5, "mae": np.mean(np.abs(fills - truth)), "nmse": nmse}
    if whole.symbols:
        scores["wrong"] = np.mean(whole.symbols.nearest(fills) != whole.symbols.nearest(truth))
    return scores


def _label(method: Method) -> str:
    given = [
        f"{key}={json.dumps(value)}" for key, value in method.as_choice().items() if key != "name"
    ]
    return f"{method.name}({', '.join(given)})" if given and method.name != "blend" else method.name
