"""Variables that are fitted as another array: directions as vectors, series as one panel, and
slices of unlike units each in its own.
"""

import math
import operator
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xtc.engine.grid import Array
from xtc.labels import blocks
from xtc.labels.alphabet import Alphabet
from xtc.labels.finishing import Fill
from xtc.labels.gaps import companion_name
from xtc.labels.geography import role_of
from xtc.labels.kinds import period_of
from xtc.labels.report import Report, read_report
from xtc.labels.units import SliceUnits
from xtc.labels.variable import GappyVariable
from xtc.methods.composite import Auto, InOwnUnits
from xtc.pipeline.assemble import assemble_fill
from xtc.pipeline.containers import Assembled, Key, Selected
from xtc.pipeline.describe import Described, Description, examined
from xtc.pipeline.plan import plan_for

Complete = Callable[[Description], Assembled]

SERIES, COMPONENT = "series", "component"
# The calibration is the other array's, and so none is kept.
OWN_FACTS = "variable", "units", "observed", "filled", "left_empty", "left_because", "calibration"
FEW_SERIES = 24
UNLIKE_SPREADS, UNLIKE_LEVELS = 4, 10  # times the least spread


def complete_direction(description: Description, complete: Complete) -> Assembled:
    """The angle of the completed sine and cosine, which do not jump where the angle wraps."""
    variable, period, started = description.variable, description.period, time.perf_counter()
    assert period
    angles = variable.with_nan() * (2 * math.pi / period)
    vectors = np.stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    array = _stacked(vectors, variable.array, COMPONENT, ["cosine", "sine"])
    fit, report = _fitted(array, variable.wanted[None], description, None, complete)
    first = 0.0 if variable.survey.least >= 0 else -period / 2

    def angle(cosine: Any, sine: Any) -> Any:
        return (np.arctan2(sine, cosine) * (period / 2 / math.pi) - first) % period + first

    def turn(error: Any) -> Any:
        """The angle whose chord has that error in each of its two components."""
        return np.arcsin(np.minimum(error / math.sqrt(2), 1)) * (period / math.pi)

    widths = None if fit.half_width is None else turn(fit.half_width.mean(axis=0))
    draws = None if fit.draws is None else angle(fit.draws[:, 0], fit.draws[:, 1])
    fill = Fill(angle(fit.values[0], fit.values[1]), widths, draws=draws)
    return assemble_fill(description, fill, _own(description, report, turn, started))


def units_of(description: Description) -> SliceUnits | None:
    """If its slices are to be fitted each in its own units."""
    method, problem = description.options.method, description.problem
    if isinstance(method, InOwnUnits) and problem:
        return SliceUnits.along(description.variable, problem.axis(method.dim, "units"))
    is_free = isinstance(method, Auto) and not description.is_quiet
    return SliceUnits.if_unlike(description.variable) if is_free else None


def complete_in_units(description: Description, units: SliceUnits, complete: Complete) -> Assembled:
    """One scale for all would leave the smallest slices no digits, and no say in the search."""
    variable, options, started = description.variable, description.options, time.perf_counter()
    given, dim = variable.array, units.dim
    divisors = np.where(units.scales > 0, units.scales, 1)
    centres, scales, divisors = (
        blocks.like(each, variable.values) for each in (units.centres, units.scales, divisors)
    )
    coords = {name: c.variable for name, c in given.coords.items() if c.ndim == 1}
    if dim not in coords:  # a table's columns have no order
        coords[dim] = xr.Variable([dim], [f"{n:03}" for n in range(given.sizes[dim])])
    data = ((variable.with_nan() - centres) / divisors).astype(np.float32)
    array = xr.DataArray(data, coords, given.dims).rename(given.name)
    method = options.method.method if isinstance(options.method, InOwnUnits) else options.method
    inner = replace(description, options=replace(options, method=method))
    fit, report = _fitted(array, variable.wanted, inner, None, complete)
    if holdout := report.holdout:
        sizes = dict(zip(map(str, array[dim].values), units.scales.ravel().tolist(), strict=True))
        known = holdout.get("by_series", {})
        errors = {label: size * known.get(label, holdout["error"]) for label, size in sizes.items()}
        gaps = (variable.wanted & ~variable.observed).sum(
            tuple(n for n, other in enumerate(given.dims) if other != dim)
        )
        error = np.average(np.square(list(errors.values())), weights=np.asarray(gaps)) ** 0.5
        ratio = holdout["baseline_error"] / max(holdout["error"], 1e-30)
        pooled = {"error": float(error), "baseline_error": float(error * ratio)}
        report = replace(report, holdout=holdout | pooled | {"by_series": errors})
    own = _own(description, report, float, started)
    own = replace(
        own, holdout=report.holdout, choice=own.choice and own.choice | {"units": str(dim)}
    )
    return assemble_fill(description, _rescaled(fit, (), scales, centres), own)


def _rescaled(fit: Fill, part: tuple[int, ...], scale: Any, centre: Any) -> Fill:
    widths = None if fit.half_width is None else fit.half_width[part] * scale
    draws = None if fit.draws is None else fit.draws[:, *part] * scale + centre
    return Fill(fit.values[part] * scale + centre, widths, draws=draws)


def panels(found: Described) -> list[tuple[dict[Key, Description], list[GappyVariable]]]:
    """Each set of series to fit together, with those that only inform them."""
    groups = defaultdict[Any, Any](lambda: ({}, []))
    for key, description in found.to_complete.items():
        variable = description.variable
        if description.problem and _is_plain_series(variable, description.period):
            groups[key[0], variable.array.dims][0][key] = description
    for key, variable in found.complete.items():
        survey = variable.survey
        is_usable = survey.least < survey.most and not survey.infinite
        is_usable = is_usable and not (role_of(variable.array) and _has_sites(found, key))
        if is_usable and _is_plain_series(variable, period_of(variable.array, None)):
            groups[key[0], variable.array.dims][1].append(variable)
    return [(some, more) for some, more in groups.values() if _is_a_panel(some, more)]


def _has_sites(found: Described, key: Key) -> bool:
    """Whether a series of longitudes or the like tells the others of its group where they lie."""
    others = (each for other, each in found.to_complete.items() if other[0] == key[0])
    return any(each.problem and each.problem.sites for each in others)


def _is_a_panel(members: Mapping[Key, Description], others: list[GappyVariable]) -> bool:
    """A few unlike series are better filled one by one, each with the rest as its covariates."""
    if not members or len(members) + len(others) < 2:
        return False
    options = next(iter(members.values())).options
    if options.method.needed_covariates or options.covariates != "auto":  # the user has the say
        return False
    is_uninformed = not any(each.variable.covariates for each in members.values())
    if is_uninformed or len(members) > FEW_SERIES:  # as with a named method, or a fast effort
        return True
    return _are_alike([*(each.variable for each in members.values()), *others])


def _is_plain_series(variable: GappyVariable, period: float | None) -> bool:
    return variable.array.ndim == 1 and variable.is_ordered and not period


def complete_panel(
    members: Mapping[Key, Description], others: Sequence[GappyVariable], complete: Complete
) -> dict[Key, Assembled]:
    """Series along one dim inform each other, as do the `others`, which have nothing to fill."""
    first, started = next(iter(members.values())), time.perf_counter()
    series = [*(each.variable for each in members.values()), *others]
    centres, scales = _standards(series)
    rows = (np.stack([np.asarray(each.with_nan()) for each in series]) - centres) / scales
    wanted = np.stack([np.broadcast_to(np.asarray(each.wanted), rows.shape[1:]) for each in series])
    wanted[len(members) :] = False
    alphabet = _shared_alphabet(series) if (scales == 1).all() and not centres.any() else None
    array = _stacked(rows, series[0].array, SERIES, [str(each.array.name) for each in series])
    array.name = ", ".join(str(each.array.name) for each in series[:3]) + ", …" * (len(series) > 3)
    fit, report = _fitted(array, wanted, first, alphabet, complete)
    reason = f"{len(series)} series were fitted together"
    layout = {"kind": "whole", "reason": reason, "series": len(series)}
    results = {}
    for row, (key, description) in enumerate(members.items()):
        scale = scales[row, 0]
        own = _own(description, report, partial(operator.mul, scale), started, str(key[1]))
        fill = _rescaled(fit, (row,), scale, centres[row])
        # What the fit warns of is true of them all, and is said once.
        results[key] = assemble_fill(description, fill, replace(own, layout=layout), not row)
    return results


def _are_alike(series: Sequence[GappyVariable]) -> bool:
    centres, spreads = np.array([(each.survey.centre, each.survey.scale) for each in series]).T
    least, units = spreads.min(), {str(each.array.attrs.get("units")) for each in series}
    is_alike = spreads.max() <= UNLIKE_SPREADS * least and np.ptp(centres) <= UNLIKE_LEVELS * least
    return bool(is_alike and len(units) == 1)


def _standards(series: Sequence[GappyVariable]) -> tuple[np.ndarray, np.ndarray]:
    """Each one's centre and scale, as columns. Series that are alike keep their own units."""
    if _are_alike(series):
        return np.zeros((len(series), 1)), np.ones((len(series), 1))
    centres, spreads = np.array([(each.survey.centre, each.survey.scale) for each in series]).T
    return centres[:, None], spreads[:, None]


def _shared_alphabet(series: Sequence[GappyVariable]) -> Alphabet | None:
    """As one variable with all of their values would have."""
    first, ends = series[0], [end for s in series for end in (s.survey.least, s.survey.most)]
    if all(each.alphabet == first.alphabet for each in series):
        return first.alphabet
    if first.storage and all(each.alphabet and each.storage == first.storage for each in series):
        return Alphabet(first.storage.between(min(ends), max(ends)))
    return None


def _stacked(data: Array, like: xr.DataArray, dim: str, labels: list[str]) -> xr.DataArray:
    while dim in like.dims:
        dim = f"_{dim}"
    coords: dict[Hashable, Any] = {each: like[each] for each in like.dims if each in like.coords}
    coords = {name: coordinate.reset_coords(drop=True) for name, coordinate in coords.items()}
    array = xr.DataArray(data, coords | {dim: labels}, (dim, *like.dims))
    array.name = like.name
    return array


def _fitted(
    array: xr.DataArray, wanted: Array, like: Description, alphabet: Any, complete: Complete
) -> tuple[Fill, Report]:
    """The estimate with any interval and samples, and the fit's report."""
    plain: Any = dict.fromkeys(("mask", "max_gap", "store", "circular", "calibration"))
    plain |= {
        "missing": (math.nan,),
        "covariates": None,
        "update": False,
        "bounds": (-math.inf, math.inf),
        "is_bound_given": (True, True),
    }
    options = replace(like.options, domain=wanted, alphabet=alphabet, **plain)
    given, selected = array, Selected(("", array.name), array, options, True)
    variable, options, plan, order = examined(selected, plan_for(array, options))
    variable = replace(variable, warnings=[])
    result, companions = complete(
        replace(Description.of(variable, options, plan), order=order, is_quiet=True)
    )
    half_width = None
    if options.interval:
        lower, upper = (companions[companion_name(array.name, end)] for end in ("lower", "upper"))
        half_width = blocks.like((upper - lower).data / 2, given.data)
    draws = companions[companion_name(array.name, "samples")].data if options.samples else None
    fill = Fill(blocks.like(result.data, given.data), half_width, draws=draws)
    return fill, read_report(result.attrs)


def _own(
    description: Description,
    fit: Report,
    in_units: Callable[[float], float],
    started: float,
    series: str | None = None,
) -> Report:
    """The fit's report, with the variable's own name, counts, units and warnings."""
    own = description.first_report()
    facts = {name: getattr(own, name) for name in OWN_FACTS}
    if holdout := fit.holdout and dict(fit.holdout):
        holdout["error"] = holdout.pop("by_series", {}).get(series, holdout["error"])
        holdout |= {name: float(in_units(holdout[name])) for name in ("error", "baseline_error")}
    seconds, warnings = round(time.perf_counter() - started, 3), [*own.warnings, *fit.warnings]
    return replace(fit, **facts, holdout=holdout, seconds=seconds, warnings=warnings)
