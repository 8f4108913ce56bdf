"""A picture of a result: one slice or series, gappy, filled and uncertain, and the convergence."""

from collections.abc import Hashable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xtc.errors import printable
from xtc.labels import alphabet as alphabets
from xtc.labels.gaps import companion_name, mask_name
from xtc.labels.marks import marks_of
from xtc.labels.report import ATTRIBUTE, Report, read_report
from xtc.view.slicing import chosen_part

EMPTY = "0.85"  # the grey behind cells that hold nothing
MOST_TICKS = 12


def draw(array: xr.DataArray, labels: Mapping[Any, Any], positions: Mapping[Any, int]) -> Figure:
    report = read_report(array.attrs) if ATTRIBUTE in array.attrs else None
    part, colours, where = chosen_part(array, labels, positions)
    part = part.compute()
    filled = part.where(marks_of(part, None).observed(part.values))
    observed = part.coords.get(mask_name(array.name))
    gappy = None if observed is None else filled.where(observed)
    # Names and attributes are shown as they are, and never read as mathematics.
    with plt.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = plt.figure(layout="constrained")
        figure.suptitle(printable(", ".join([_label(part), *where])))
        if part.ndim == 1:
            figure.set_size_inches(11, 3.8)
            main, last = figure.subplots(1, 2, width_ratios=(3, 1))
            _series(main, filled, gappy, report)
        else:
            *panels, last = _panels(figure, [n for d, n in part.sizes.items() if d != colours])
            _maps(panels, filled, gappy, report, colours)
        _convergence(last, report)
    return figure


def _panels(figure: Figure, shape: list[int]) -> list[Axes]:
    is_wide = shape[1] > 3 * shape[0]
    height = np.clip(4.2 * shape[0] / shape[1] + 0.9, 2.6, 5)
    figure.set_size_inches(11, 8.5 if is_wide else 2 * height)
    return list(figure.subplots(*((4, 1) if is_wide else (2, 2))).flat)


def _label(array: xr.DataArray) -> str:
    name = array.attrs.get("long_name", "value" if array.name is None else array.name)
    return printable(f"{name} [{array.attrs['units']}]" if array.attrs.get("units") else name)


def _interval(report: Report | None) -> str:
    return f"{report.interval:.0%} interval" if report and report.interval else "interval"


def _companion(array: xr.DataArray, role: str) -> xr.DataArray | None:
    return array.coords.get(companion_name(array.name, role))


def _places(axis: Any, array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Where a dim's cells go along an axis, which is labelled here."""
    labels = array[dim].values
    axis.set_label_text(_label(array[dim]))
    if labels.dtype.kind in "iufM":
        steps = np.diff(labels).astype(float)
        if (steps > 0).all() or (steps < 0).all():
            if labels.dtype.kind == "M":
                axis.set_major_locator(dates := AutoDateLocator())
                axis.set_major_formatter(ConciseDateFormatter(dates))
            elif labels.dtype.kind != "f":
                axis.set_major_locator(MaxNLocator("auto", integer=True))
            return labels
    ticks = np.arange(0, len(labels), len(labels) // MOST_TICKS + 1)
    texts = [printable(label).removesuffix(" 00:00:00") for label in array[dim].to_index()[ticks]]
    slant = {"rotation": 30, "ha": "right"} if axis.axis_name == "x" else {}
    axis.set_ticks(ticks, texts, **slant)
    return np.arange(len(labels))


def _series(
    ax: Axes, filled: xr.DataArray, gappy: xr.DataArray | None, report: Report | None
) -> None:
    x = _places(ax.xaxis, filled, filled.dims[0])
    lower, upper = _companion(filled, "lower"), _companion(filled, "upper")
    if lower is not None and upper is not None:
        label = _interval(report)
        ax.fill_between(x, lower, upper, color="C1", alpha=0.25, linewidth=0, label=label)
    ax.plot(x, filled, color="0.6", linewidth=0.8)
    if gappy is not None:
        ax.plot(x, gappy, ".", color="C0", markersize=4, label="observed")
        ax.plot(x, filled.where(gappy.isnull()), ".", color="C1", markersize=4, label="filled")
        ax.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    ax.set_ylabel(_label(filled))


def _maps(
    panels: list[Axes], filled: xr.DataArray, gappy: Any, report: Report | None, colours: Hashable
) -> None:
    style, ticks = _style(filled)
    if gappy is None:
        _note(panels[0], "gappy", "The data carries no mask.\nName the input with --input.")
    else:
        _map(panels[0], gappy, "gappy", colours, style, ticks)
    _map(panels[1], filled, "filled", colours, style, ticks)
    lower, upper, chance = (_companion(filled, role) for role in ("lower", "upper", "confidence"))
    if lower is not None and upper is not None:
        title, doubt = f"uncertainty: width of the {_interval(report)}", upper - lower
    elif chance is not None:
        title, doubt = "uncertainty: chance of a wrong class", 1 - chance
    else:
        held, lines = (
            report and report.holdout,
            ["For a map, complete with", "interval=0.9 (--interval 0.9)."],
        )
        errors = [f"Hold-out {held['metric']}: {held['error']:.3g}", ""] if held else []
        return _note(panels[2], "uncertainty", "\n".join([*errors, *lines]))
    doubt = doubt if gappy is None else doubt.where(gappy.isnull())
    doubt = doubt.max([colours]) if colours else doubt
    _map(panels[2], doubt, title, None, {"cmap": "magma_r", "vmin": 0}, None)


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
    ax: Axes, array: xr.DataArray, title: str, colours: Hashable, style: dict[str, Any], ticks: Any
) -> None:
    rows, columns = (dim for dim in array.dims if dim != colours)
    x, y = _places(ax.xaxis, array, columns), _places(ax.yaxis, array, rows)
    ax.set(title=title, facecolor=EMPTY)
    if colours:
        pixels = array.transpose(..., colours).values / max(style.get("vmax", 1), 1e-30)
        pixels = np.where(
            np.isnan(pixels).all(-1, keepdims=True), float(EMPTY), np.nan_to_num(pixels)
        )
        ax.pcolormesh(x, y, pixels.clip(0, 1), rasterized=True)
    else:
        bar = plt.colorbar(ax.pcolormesh(x, y, array.values, rasterized=True, **style), ax=ax)
        if ticks:
            edges = style["norm"].boundaries
            every = slice(None, None, len(ticks) // 20 + 1)
            bar.set_ticks(((edges[1:] + edges[:-1]) / 2)[every], labels=ticks[every])
            bar.minorticks_off()
    if rows not in array.coords or array[rows].dtype.kind in "OUT":
        ax.invert_yaxis()  # as a picture or a table is read
    if (rows, columns) == ("y", "x") and 0.3 < len(x) / len(y) < 3:
        ax.set_aspect("equal")


def _note(ax: Axes, title: str, text: str) -> None:
    ax.set(title=title, xticks=[], yticks=[])
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)


def _convergence(ax: Axes, report: Report | None) -> None:
    if not report:
        return _note(ax, "convergence", "The data carries no report.")
    if not any(report.history):
        return _note(ax, "convergence", "No iteration was needed.")
    ax.semilogy(range(1, len(report.history) + 1), report.history, marker=".")
    if report.tol:
        ax.axhline(report.tol, color="0.4", linestyle="--", linewidth=1, label="tol")
        ax.legend()
    ending = "converged" if report.converged else "stopped at its limit"
    if report.stop_reason == "scheduled":
        ending = "ran as planned"
    ax.set(title=f"convergence: {report.method} {ending}", xlabel="iteration", ylabel="change")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.yaxis.set_major_formatter("{x:g}")  # the usual labels are mathematics
    ax.yaxis.set_minor_formatter("" if max(report.history) > 10 * min(report.history) else "{x:g}")
