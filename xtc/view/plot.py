"""A picture of a result: one slice or series, gappy, filled and uncertain, and the convergence."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from xtc.errors import printable
from xtc.labels import alphabet as alphabets
from xtc.labels.gaps import companion_name, mask_name
from xtc.labels.marks import marks_of
from xtc.labels.report import ATTRIBUTE, Report, read_report
from xtc.view.axes import PLAIN_TEXT, label_of, map_places, north_first, places_along
from xtc.view.slicing import chosen_part

LAND, GAP, GAP_IN_COLOUR = "0.65", "white", "magenta"

Panel = Callable[[Axes], None]


def draw(array: xr.DataArray, labels: Mapping[Any, Any], positions: Mapping[Any, int]) -> Figure:
    """With a panel for each thing that the result has to show."""
    report = read_report(array.attrs) if ATTRIBUTE in array.attrs else None
    part, colours, where = chosen_part(array, labels, positions)
    part = part.compute()
    if part.ndim > 1:
        part = part.transpose(*north_first(part, [dim for dim in part.dims if dim != colours]), ...)
    filled = part.where(marks_of(part, None).observed(part.values))
    observed = part.coords.get(mask_name(array.name))
    gappy = None if observed is None else filled.where(observed)
    has_history = report and len(report.history) > 1 and any(report.history)
    last: list[Panel] = [partial(_convergence, report=report)] if report and has_history else []
    with plt.rc_context(PLAIN_TEXT):
        figure = plt.figure(layout="constrained")
        figure.suptitle(printable(", ".join([label_of(part), *where])))
        if part.ndim == 1:
            panels: list[Panel] = [
                partial(_series, filled=filled, gappy=gappy, report=report),
                *last,
            ]
            figure.set_size_inches(11, 3.8)
            axes = figure.subplots(
                1, len(panels), squeeze=False, width_ratios=(3, 1)[: len(panels)]
            )
        else:
            panels = [*_maps(filled, gappy, report, colours), *last]
            axes = _grid(figure, len(panels), part.shape)
            _legend(figure, filled, gappy, colours)
        for panel, ax in zip(panels, np.ravel(axes), strict=True):
            panel(ax)
    return figure


def _grid(figure: Figure, count: int, shape: tuple[int, ...]) -> Any:
    is_wide = shape[1] > 3 * shape[0]
    columns = 1 if is_wide else count if count <= 3 else -(-count // 2)
    rows, width = -(-count // columns), 11 / max(columns, 2)
    height = 2.0 if is_wide else np.clip(0.75 * width * shape[0] / shape[1] + 0.9, 2.6, 5)
    figure.set_size_inches(11 if is_wide else width * columns, rows * height + 0.5)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _legend(figure: Figure, filled: xr.DataArray, gappy: Any, colours: Hashable) -> None:
    keys = {"left empty": (LAND, filled.isnull().any())}
    if gappy is not None:
        keys["gap"] = GAP_IN_COLOUR if colours else GAP, (gappy.isnull() & filled.notnull()).any()
    patches = [Patch(fc=c, ec="0.3", label=label) for label, (c, is_in) in keys.items() if is_in]
    if patches:
        figure.legend(handles=patches, loc="outside lower center", ncols=2, frameon=False)


def _interval(report: Report | None) -> str:
    return f"{report.interval:.0%} interval" if report and report.interval else "interval"


def _companion(array: xr.DataArray, role: str) -> xr.DataArray | None:
    return array.coords.get(companion_name(array.name, role))


def _series(
    ax: Axes, filled: xr.DataArray, gappy: xr.DataArray | None, report: Report | None
) -> None:
    x = places_along(ax.xaxis, filled, filled.dims[0])
    lower, upper = _companion(filled, "lower"), _companion(filled, "upper")
    if lower is not None and upper is not None:
        label = _interval(report)
        ax.fill_between(x, lower, upper, color="C1", alpha=0.25, linewidth=0, label=label)
    ax.plot(x, filled, color="0.6", linewidth=0.8)
    if (sample := _sample(filled)) is not None:
        ax.plot(x, sample, color="C2", linewidth=0.6, label="a sample", zorder=1)
    if gappy is not None:
        ax.plot(x, gappy, ".", color="C0", markersize=4, label="observed")
        ax.plot(x, filled.where(gappy.isnull()), ".", color="C1", markersize=4, label="filled")
        ax.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    ax.set_ylabel(label_of(filled))


def _sample(filled: xr.DataArray) -> xr.DataArray | None:
    sample = _companion(filled, "samples")
    return None if sample is None else sample.where(filled.notnull())


def _maps(
    filled: xr.DataArray, gappy: Any, report: Report | None, colours: Hashable
) -> list[Panel]:
    (style, ticks), units = _style(filled), printable(filled.attrs.get("units", ""))
    land = filled.isnull().all([colours] if colours else []).values
    error = f" (hold-out {report.error_in_words})" if report and report.holdout else ""
    shown = {"gappy": gappy, f"filled{error}": filled, "a sample": _sample(filled)}
    panels: list[Panel] = [
        partial(_map, array=each, land=land, title=title, units=units, style=style, ticks=ticks)
        for title, each in shown.items()
        if each is not None
    ]
    lower, upper, chance = (_companion(filled, role) for role in ("lower", "upper", "confidence"))
    if lower is not None and upper is not None:
        title, doubt = f"width of the {_interval(report)}", upper - lower
    elif chance is not None:
        title, doubt, units = "chance of a wrong class", 1 - chance, ""
    else:
        return panels
    doubt = doubt if gappy is None else doubt.where(gappy.isnull())
    doubt, style = doubt.max([colours]) if colours else doubt, {"cmap": "magma_r", "vmin": 0}
    return [*panels, partial(_map, array=doubt, land=land, title=title, units=units, style=style)]


def _style(filled: xr.DataArray) -> tuple[dict[str, Any], list[str] | None]:
    """The same colours for the gappy and the filled panel, and the labels of any classes."""
    values = filled.values[np.isfinite(filled.values)]
    alphabet = alphabets.declared("auto", filled.attrs)
    if not values.size:
        return {}, None
    if not alphabet or alphabet.ordered:
        return {"vmin": values.min(), "vmax": values.max()}, None
    classes = np.unique(values)
    edges = [classes[0] - 1, *(classes[1:] + classes[:-1]) / 2, classes[-1] + 1]
    palette = np.vstack(
        [plt.get_cmap(name)(range(n)) for name, n in (("tab10", 7), ("tab20b", 20))]
    )
    colours = ListedColormap(np.resize(palette, (len(classes), 4)))
    names = str(filled.attrs.get("flag_meanings", "")).split()
    meanings = dict(
        zip(np.ravel(filled.attrs.get("flag_values", ())).tolist(), names, strict=False)
    )
    ticks = [printable(meanings.get(code, f"{code:g}")) for code in classes.tolist()]
    return {"cmap": colours, "norm": BoundaryNorm(edges, len(classes))}, ticks


def _map(
    ax: Axes,
    array: xr.DataArray,
    land: np.ndarray,
    title: str,
    units: str,
    style: dict[str, Any],
    ticks: Any = None,
) -> None:
    """A third dim holds a picture's colours."""
    x, y = map_places(ax, array, *array.dims[:2])
    ax.set(title=title, facecolor=GAP_IN_COLOUR if array.ndim > 2 else GAP)
    if array.ndim > 2:
        pixels = np.nan_to_num(array.values / max(style.get("vmax", 1), 1e-30)).clip(0, 1)
        is_opaque = array.notnull().values.any(axis=-1)
        ax.pcolormesh(x, y, np.dstack([pixels, is_opaque]), rasterized=True)
    else:
        mesh = ax.pcolormesh(x, y, array.values, rasterized=True, **style)
        bar = plt.colorbar(mesh, ax=ax, label=units)
        if ticks:
            edges = style["norm"].boundaries
            every = slice(None, None, len(ticks) // 20 + 1)
            bar.set_ticks(((edges[1:] + edges[:-1]) / 2)[every], labels=ticks[every])
            bar.minorticks_off()
    if land.any():
        grey = ListedColormap([LAND])
        ax.pcolormesh(x, y, np.where(land, 1, np.nan), cmap=grey, rasterized=True)


def _convergence(ax: Axes, report: Report) -> None:
    ax.semilogy(range(1, len(report.history) + 1), report.history, marker=".")
    if report.tol:
        ax.axhline(report.tol, color="0.4", linestyle="--", linewidth=1, label="tol")
        ax.legend()
    title = "convergence" if report.converged else "stopped before convergence"
    ax.set(title=title, xlabel="iteration", ylabel="change")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.yaxis.set_major_formatter("{x:g}")  # the usual labels are mathematics
    ax.yaxis.set_minor_formatter("" if max(report.history) > 10 * min(report.history) else "{x:g}")
