"""What ran, why it stopped, and what the user should know."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, field, fields
from html import escape
from typing import Any

from xtc.errors import XtcError, printable

ATTRIBUTE = "xtc_report"
VERSION = 1

STOPS = {
    "converged": "converged after {0.iterations} iterations (change {0.change:.1e}, "
    "tol {0.tol:.2g})",
    "max_iter": "stopped at the limit of {0.max_iter} iterations (change {0.change:.1e}, "
    "tol {0.tol:.2g})",
    "scheduled": "ran the {0.iterations} iterations that it planned (change {0.change:.1e})",
    "deferred": "each block is fitted when it is read",
    "no_gaps": "no gaps to fill",
    "constant": "every observed value is the same, and so is the fill",
}


@dataclass(frozen=True, repr=False)
class Report:
    """The record of one variable's completion. docs/results.md describes each field."""

    variable: str | None
    method: str
    stop_reason: str
    observed: int
    filled: int
    left_empty: int
    seed: int
    seconds: float = 0.0
    iterations: int = 0
    resumed: int = 0
    max_iter: int | None = None
    tol: float | None = None
    engine: str | None = None
    precision: str | None = None
    choice: dict[str, Any] | None = None
    holdout: dict[str, Any] | None = None
    interval: float | None = None
    layout: dict[str, Any] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    modes: list[dict[str, Any]] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    units: str | None = None
    left_because: list[str] = field(default_factory=list)
    samples: int | None = None
    calibration: dict[str, Any] | None = None
    update: dict[str, Any] | None = None

    @property
    def converged(self) -> bool:
        return self.stop_reason != "max_iter"

    @property
    def change(self) -> float:
        """The last iteration's relative change."""
        return self.history[-1] if self.history else 0.0

    @property
    def rank_capped(self) -> bool:
        return any(mode["capped"] for mode in self.modes)

    def to_dict(self) -> dict[str, Any]:
        return {"version": VERSION, **asdict(self), "converged": self.converged}

    def __repr__(self) -> str:
        return self.summary(with_warnings=True)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', label)}{cell('td', escape(printable(text)))}</tr>"
            for label, text in self._rows(with_warnings=True)
        )
        return f"<table><caption>{escape(self._title)}</caption>{''.join(rows)}</table>"

    @property
    def _title(self) -> str:
        return printable(f"{self.variable or 'array'}: {self.method}")

    def summary(self, with_warnings: bool) -> str:
        lines = (f"  {label:<9}{printable(text)}" for label, text in self._rows(with_warnings))
        return "\n".join([self._title, *lines])

    def _rows(self, with_warnings: bool) -> list[tuple[str, str]]:
        cells = f"{self.filled:,} filled, {self.observed:,} observed"
        rows = [
            ("stop", STOPS[self.stop_reason].format(self)),
            ("cells", cells + (f", {self.left_empty:,} left empty" if self.left_empty else "")),
        ]
        if held := self.holdout:
            errors = (
                f"{held['error']:.3g}, beside {held['baseline_error']:.3g} for {held['baseline']}"
            )
            metric = {"rmse": "RMSE", "wrong": "share wrong"}[held["metric"]]
            rows.append(("hold-out", f"{metric} {errors} ({held['cells']:,} cells)"))
        elif self.method == "auto" and self.iterations:
            rows.append(("hold-out", "none, since too few cells are observed to hide some"))
        if self.layout:
            rows.append(("layout", _layout(self.layout)))
        if self.iterations:
            run = f"{self.seconds:.1f} s, {self.engine} engine, {self.precision}"
            is_blocks = self.layout and self.layout["kind"] == "blocks"
            resumed = "after {:,} blocks" if is_blocks else "at iteration {}"
            rows.append(
                ("run", run + f", resumed {resumed}".format(self.resumed) * bool(self.resumed))
            )
            for member in self.parameters.get("members", [self.parameters]):
                given = (
                    f"{k}={_brief(v)}"
                    for k, v in member.items()
                    if v is not None and v is not False
                )
                rows.append(("settings", ", ".join(given)))
        if self.modes:
            ranks = (f"{mode['dim']} {mode['rank']} ({mode['svd']})" for mode in self.modes)
            rows.append(("ranks", ", ".join(ranks)))
        return rows + [("warning", warning) for warning in self.warnings if with_warnings]


class Reports(dict[Hashable, Report]):
    """A Dataset's reports, by variable."""

    def to_dict(self) -> dict[str, Any]:
        return {str(name): report.to_dict() for name, report in self.items()}

    def __repr__(self) -> str:
        return self.summary(with_warnings=True)

    def _repr_html_(self) -> str:
        return "".join(report._repr_html_() for report in self.values()) or repr(self)

    def summary(self, with_warnings: bool) -> str:
        texts = (report.summary(with_warnings) for report in self.values())
        return "\n".join(texts) or "no variable has been completed"


def _layout(layout: Mapping[str, Any]) -> str:
    if layout["kind"] == "whole":
        return f"the whole tensor, because {layout['reason']}"
    count, size = layout["blocks"], "×".join(map(str, layout["core"].values()))
    copied = f", {count - layout['fitted']:,} with nothing to fill" * (count > layout["fitted"])
    coarse = ", on a coarse fit" * layout["coarse"]
    return (
        f"{count:,} block{'s' * (count > 1)} of {size}{copied}{coarse}, because {layout['reason']}"
    )


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_brief, value))})"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def read_report(attrs: Mapping[Hashable, Any]) -> Report:
    if ATTRIBUTE not in attrs:
        raise XtcError("this array has no report. Read it from the result of complete().")
    try:
        stored = json.loads(attrs[ATTRIBUTE])
        if stored["version"] > VERSION:
            raise XtcError(f"the report has format {stored['version']}. Upgrade xtc to read it.")
        return Report(
            **{item.name: stored[item.name] for item in fields(Report) if item.name in stored}
        )
    except (KeyError, TypeError, ValueError) as error:
        raise XtcError(
            f"the attribute {ATTRIBUTE!r} is damaged. Complete the data again for a new report."
        ) from error


def qualified(group: str, name: Hashable) -> Hashable:
    return f"{group}/{name}" if group else name


def read_reports(groups: Mapping[str, Any]) -> Reports:
    arrays = {
        qualified(path, name): a for path, group in groups.items() for name, a in group.items()
    }
    return Reports(
        {name: read_report(a.attrs) for name, a in arrays.items() if ATTRIBUTE in a.attrs}
    )
