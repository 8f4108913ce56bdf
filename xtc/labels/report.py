"""What ran, why it stopped, and what the user should know."""

import itertools
import json
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from html import escape
from typing import Any

from xtc.errors import XtcError, printable, wrapped
from xtc.labels.wording import choice_in_words, layout_in_words

ATTRIBUTE = "xtc_report"
VERSION = 1

STOPS = {
    "converged": "converged after {0.iterations} iterations (change {0.change:.1e}, "
    "tol {0.tol:.2g})",
    "max_iter": "stopped at the limit of {0.max_iter} iterations (change {0.change:.1e}, "
    "tol {0.tol:.2g})",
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

    @property
    def error_in_words(self) -> str:
        """That of the hold-out."""
        held = self.holdout or {}
        return "RMSE " * (held["metric"] == "rmse") + self._amount(held["error"])

    def _amount(self, error: float) -> str:
        if self.holdout and self.holdout["metric"] == "wrong":
            return f"{100 * error:.3g}% wrong"
        size = f"{error:,.0f}" if 1000 <= error < 1e7 else f"{error:.3g}"
        return size if self.units in (None, "1") else f"{size} {self.units}"

    def summary(self, with_warnings: bool) -> str:
        rows = self._rows(with_warnings)
        lines = (wrapped(printable(text), f"  {label:<9}") for label, text in rows)
        return "\n".join([self._title, *lines])

    def _rows(self, with_warnings: bool) -> list[tuple[str, str]]:
        warnings = [("warning", warning) for warning in self.warnings if with_warnings]
        return [*self._what_was_filled(), *self._how_it_ran(), *warnings]

    def _what_was_filled(self) -> Iterator[tuple[str, str]]:
        share = self.filled / max(self.filled + self.observed, 1)
        yield "cells", f"{self.filled:,} filled ({100 * share:.3g}%), {self.observed:,} observed"
        if held := self.holdout:
            baseline = f"{self._amount(held['baseline_error'])} for {held['baseline']}"
            hidden = f"on {held['cells']:,} hidden cells"
            yield "hold-out", f"{self.error_in_words}, beside {baseline}, {hidden}"
        elif self.method == "auto" and self.iterations:
            yield "hold-out", "none, since too few cells are observed to hide some"
        if self.left_empty:
            reasons = ", or ".join(self.left_because)
            yield "left", f"{self.left_empty:,} left empty" + f": {reasons}" * bool(reasons)
        added = [f"a {self.interval or 0:.0%} interval", f"{self.samples} samples"]
        if added := list(itertools.compress(added, (self.interval, self.samples))):
            yield "added", " and ".join(added)
        if last := self.update:
            steps = f"{last['steps']:,} step{'s' * (last['steps'] > 1)} up to {last['last']}"
            yield "update", f"{steps}: {last['filled']:,} cells filled in {last['seconds']:.1f} s"

    def _how_it_ran(self) -> Iterator[tuple[str, str]]:
        is_chosen = self.method in ("auto", "blend")
        if is_chosen and self.choice:
            yield "model", choice_in_words(self.choice)
        elif self.iterations:
            given = ((k, v) for k, v in self.parameters.items() if v is not None and v is not False)
            yield "settings", ", ".join(f"{key}={_brief(value)}" for key, value in given)
        if self.modes:
            yield "ranks", ", ".join(f"{m['dim']} {m['rank']} ({m['svd']})" for m in self.modes)
        if self.layout:
            yield "layout", layout_in_words(self.layout)
        if self.stop_reason != "scheduled":
            yield "stop", STOPS[self.stop_reason].format(self)
        if self.iterations:
            is_blocks = self.layout and self.layout["kind"] == "blocks"
            resumed = ", resumed " + ("after {:,} blocks" if is_blocks else "at iteration {}")
            run = f"{self.seconds:.1f} s, {self.engine} engine, {self.precision}"
            yield "run", run + resumed.format(self.resumed) * bool(self.resumed)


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
