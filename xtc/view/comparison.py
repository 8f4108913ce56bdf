"""A picture of an evaluation: each method's error and time, and its fills beside the truth."""

import textwrap

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from xtc.errors import printable
from xtc.view.axes import PLAIN_TEXT


def draw(table: pd.DataFrame, pairs: pd.DataFrame, title: str, units: str) -> Figure:
    """`pairs` has a column of true values, and then one of fills for each row of the table."""
    is_classes = table.rmse.isna().all()
    names = [textwrap.fill(printable(name), 30) for name in table.index]
    colours, units = [f"C{n}" for n in range(len(names))], printable(f" [{units}]" * bool(units))
    error = ("wrong", "share wrong") if is_classes else ("rmse", f"RMSE{units}")
    with plt.rc_context(PLAIN_TEXT):
        figure = plt.figure(figsize=(11, max(3.4, 0.6 * len(names))), layout="constrained")
        figure.suptitle(printable(title))
        axes = figure.subplots(1, 2 if is_classes else 3)
        for ax, (column, label) in zip(axes, (error, ("seconds", "time [s]")), strict=False):
            bars = ax.barh(range(len(names)), table[column], 0.6, color=colours)
            ax.bar_label(bars, fmt="%.3g", padding=3)
            ax.set_yticks(range(len(names)), names if ax is axes[0] else [""] * len(names))
            ax.set(xlabel=label, xmargin=0.2, ylim=(len(names) - 0.5, -0.5))
        if not is_classes:
            truth = pairs.iloc[:, 0]
            for row in table.rmse.to_numpy().argsort()[::-1]:  # the best on top
                axes[2].plot(truth, pairs.iloc[:, row + 1], ".", color=colours[row], markersize=2)
            axes[2].axline((truth.mean(),) * 2, slope=1, color="0.2", linewidth=0.8)
            axes[2].locator_params(nbins=5)
            axes[2].set(xlabel=f"hidden value{units}", ylabel=f"fill{units}")
    return figure
