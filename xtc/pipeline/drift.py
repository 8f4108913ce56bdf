"""Whether the stored choice still suits the new steps, by a small hold-out on them."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtc.errors import XtcError, XtcWarning
from xtc.labels.examination import examine
from xtc.labels.gaps import aligned
from xtc.labels.kinds import period_of, shortest_turn
from xtc.labels.report import Report
from xtc.methods.base import Method
from xtc.methods.composite import Blend, Blocked, InOwnUnits
from xtc.methods.preparation import Prepared
from xtc.methods.spectral import Spectral
from xtc.pipeline.containers import Assembled, Key, Selected
from xtc.tuning.depth import depth
from xtc.tuning.trial import SHARE, hidden_like

Fill = Callable[[Sequence[Selected]], Mapping[Key, Assembled]]

# The hold-out is on a box of the window: that share of it, within these sizes.
BOX_SHARE, BOX_CELLS = 0.2, (20_000, 200_000)
NARROWEST, SHORTEST = 48, 8  # cells across a map, and earlier steps
FEWEST_CELLS = 20
MUCH_WORSE = 2.5  # the last step has no later one to lean on, which alone may double its error
NEGLIGIBLE = 0.02  # an error, in standard deviations or as a share that is wrong


@dataclass(frozen=True)
class Drift:
    """RMSEs, or for classes the shares that are wrong."""

    new: float
    earlier: float
    floor: float

    def warning(self, report: Report) -> str | None:
        usual = report.holdout["error"] if report.holdout else self.earlier
        # The box may be harder than the rest, which its earlier steps show, if still sound.
        allowance = min(max(self.earlier, usual), 2 * usual)
        if self.new <= max(MUCH_WORSE * allowance, self.floor):
            return None
        return (
            f"the new steps fit the stored choice much worse than the old ones did, with a "
            f"hold-out error of {self.new:.3g} beside {usual:.3g}. If the data has changed, fill "
            "it all anew with overwrite=True (--overwrite)."
        )


def drifts(
    variables: Sequence[Selected], dim: Hashable, context: int, fill: Fill
) -> dict[Key, Drift]:
    """For the variables of one window whose new steps have gaps, and enough cells to hide."""
    box, trials, hidden = _box(variables, dim, context), [], {}
    context -= box[dim].start if dim in box else 0
    # A box may hold too little to fit, and the real fill warns of all else.
    with suppress(XtcError), warnings.catch_warnings(action="ignore", category=XtcWarning):
        for each in variables:
            trial, hidden[each.key] = _with_hidden_cells(_cropped(each, box), dim, context)
            trials.append(trial)
        if not any(map(np.any, hidden.values())):
            return {}
        results, found = fill(trials), dict[Key, Drift]()
        for trial in (each for each in trials if hidden[each.key].any()):
            errors = _errors(trial, results[trial.key][0], hidden[trial.key], dim, context)
            found |= {trial.key: Drift(*errors)} if errors else {}
        return found
    return {}


def _box(variables: Sequence[Selected], dim: Hashable, context: int) -> dict[Hashable, slice]:
    """Around the middle of the new observations. A map is cut first, and then the context."""
    largest = max(variables, key=lambda each: each.array.size)
    array, seen = largest.array, _mask(largest, "mask")[{dim: slice(context, None)}]
    long = [d for d, n in array.sizes.items() if d != dim and n > NARROWEST]
    maps = [d for d in long if array[d].dtype.kind in "iuf"] if array.ndim > 2 else []
    box, cells, wanted = {}, array.size, np.clip(BOX_SHARE * array.size, *BOX_CELLS)
    for number, other in enumerate(sorted(maps, key=array.sizes.__getitem__)):
        size, share = array.sizes[other], (wanted / cells) ** (1 / (len(maps) - number))
        if (length := max(round(size * share), NARROWEST)) < 0.8 * size:
            counts = np.cumsum(seen.sum([d for d in seen.dims if d != other]).values)
            middle = int(np.searchsorted(counts, counts[-1] / 2))
            first = min(max(middle - length // 2, 0), size - length)
            box[other], cells = slice(first, first + length), cells * length // size
            seen = seen[{other: box[other]}]
    new = array.sizes[dim] - context
    if (earlier := max(round(array.sizes[dim] * wanted / cells) - new, SHORTEST)) < 0.8 * context:
        box[dim] = slice(context - earlier, None)
    return box


def _mask(selected: Selected, role: str) -> xr.Variable:
    array, given = selected.array, getattr(selected.own_options, role)
    if given is None or isinstance(given, str):
        variable = examine(array, selected.own_options)
        given = variable.observed if role == "mask" else variable.wanted
    return xr.Variable(array.dims, np.broadcast_to(aligned(given, array, role), array.shape))


def _cropped(selected: Selected, box: Mapping[Hashable, slice]) -> Selected:
    def cut(array: xr.DataArray | xr.Variable) -> xr.DataArray:
        return xr.DataArray(array.isel(box, missing_dims="ignore").compute())

    own, domain = (cut(_mask(selected, role)).values for role in ("mask", "domain"))
    bare: Any = dict.fromkeys(("interval", "samples", "calibration", "max_gap"))
    bare["method"], shared = _brief(selected.options.method), selected.options.mask
    options = replace(
        selected.options, mask=None if shared is None else cut(shared), domain=domain, **bare
    )
    covariates = {name: cut(each) for name, each in selected.covariates.items()}
    array = cut(selected.array)
    return replace(selected, array=array, options=options, covariates=covariates, own_mask=own)


def _brief(method: Method) -> Method:
    """The main part of a choice, which is enough to tell a change."""
    if isinstance(method, Blend | Blocked):
        return _brief(method.parts[0])
    if isinstance(method, Prepared | InOwnUnits):
        return replace(method, method=_brief(method.method))
    return replace(method, rounds=1, steps=12) if isinstance(method, Spectral) else method


def _with_hidden_cells(
    selected: Selected, dim: Hashable, context: int
) -> tuple[Selected, np.ndarray]:
    array, options = selected.array, selected.own_options
    observed, axis = options.mask, array.dims.index(dim)
    gaps, hidden = options.domain & ~observed, np.zeros(array.shape, bool)
    if not selected.is_named or not gaps.take(range(context, array.shape[axis]), axis).any():
        return selected, hidden
    variable, rng = examine(array, options), np.random.default_rng(options.seed)
    for steps in (slice(0, context), slice(context, None)) if variable.survey.observed else ():
        part = tuple(steps if other == dim else slice(None) for other in array.dims)
        problem = variable.problem(None, None, options.seed).cropped(part)
        masks = observed[part], gaps[part]
        hidden[part] = hidden_like(*masks, SHARE, problem, depth(masks[0], problem), rng).mask
    covariates = dict(selected.covariates)
    for name, each in covariates.items():  # one that fails with the variable must do so here too
        is_alike = each.dims == array.dims and each.dtype.kind == "f"
        if is_alike and np.isnan(each.values[gaps]).mean() > 0.5:
            covariates[name] = each.copy(data=np.where(hidden, np.nan, each.values))
    options = replace(selected.options, domain=options.domain | hidden)
    trial = replace(selected, options=options, covariates=covariates, own_mask=observed & ~hidden)
    return trial, hidden


def _errors(
    trial: Selected, filled: xr.DataArray, hidden: np.ndarray, dim: Hashable, context: int
) -> tuple[float, float, float] | None:
    """On the new steps and on the earlier ones, and the error that is too small to matter."""
    variable = examine(trial.array, trial.own_options)
    errors = filled.values[hidden].astype(float) - trial.array.values[hidden]
    if period := period_of(trial.array, trial.options.circular):
        errors = shortest_turn(errors, period)
    is_new = np.nonzero(hidden)[trial.array.dims.index(dim)] >= context
    if min(is_new.sum(), (~is_new).sum()) < FEWEST_CELLS:
        return None
    if not variable.is_ordered:
        return float(np.mean(errors[is_new] != 0)), float(np.mean(errors[~is_new] != 0)), NEGLIGIBLE
    new, earlier = (math.sqrt(np.mean(errors[part] ** 2)) for part in (is_new, ~is_new))
    return new, earlier, NEGLIGIBLE * variable.survey.scale
