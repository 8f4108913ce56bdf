"""Plausible errors for a fill: as large, as skewed and as correlated as those on the hold-out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from xtc.methods.random_fields import CONSTANT, WHITE, Term, random_field
from xtc.tuning.calibration import Widths
from xtc.tuning.correlation import HiddenErrors, fitted_terms
from xtc.tuning.depth import depth_share
from xtc.tuning.trial import Trial

KNOTS = np.linspace(-3.5, 3.5, 29)  # normal scores
LARGEST_BIAS = 0.25  # a share of the variance


@dataclass(frozen=True)
class Ensemble:
    """A Gaussian copula: a random field, mapped to the hold-out's own quantiles."""

    edge: Sequence[Term]  # of the part of an error that is as large as at a gap's edge
    deep: Sequence[Term]  # of the rest
    quantiles: np.ndarray  # of the errors over their widths, at KNOTS

    @classmethod
    def fit(cls, trial: Trial, predictions: np.ndarray, widths: Widths | None) -> "Ensemble":
        """Classes have no `widths`, and only the correlation of their errors is used."""
        errors, weights = (trial.truth - predictions).astype(float), trial.weights
        if widths:
            sizes = widths(predictions, trial.depths)
            deep = deep_share(widths(predictions, 0 * sizes), sizes)
            if widths.by_series is not None:
                sizes = sizes * widths.by_series[trial.series]
        else:
            errors = errors[np.argmax(errors.var(axis=1))]
            sizes, deep = np.ones(len(errors)), depth_share(trial.depths)
        ratios = errors / sizes
        quantiles = np.quantile(ratios, ndtr(KNOTS), weights=weights, method="inverted_cdf")
        scores = _normal_scores(ratios, weights)
        ends = np.cumsum([len(sample.depths) for sample in trial.samples])[:-1]
        parts = (np.split(each, ends) for each in (scores, sizes, weights, deep))
        samples = [
            HiddenErrors(s.hidden, *own) for s, *own in zip(trial.samples, *parts, strict=True)
        ]
        problem = trial.problem
        axes = range(problem.lead, len(problem.shape))
        is_ordered = [problem.steps[n] is not None and n not in problem.sites for n in axes]
        # The fill may be off everywhere by as much as the hold-out is, and by its standard error.
        sums = np.bincount(trial.pieces, weights * errors) / max(weights @ errors**2, 1e-30) ** 0.5
        bias = min(float(sums.sum() ** 2 + sums @ sums), LARGEST_BIAS)
        shared = [Term(1.0, (CONSTANT,) * len(axes))]
        edge, rest = (_mixed(each, shared, bias) for each in fitted_terms(samples, is_ordered))
        return cls(edge, rest, quantiles - quantiles[len(KNOTS) // 2])

    def with_coarse(self, coarse: "Ensemble", factor: Sequence[int], share: float) -> "Ensemble":
        """That share of the deep errors are those of a copy that is coarser by `factor`."""

        def stretched(spacing: int, times: int) -> int:
            return times // 2 if spacing == WHITE else max(spacing * times, CONSTANT)

        terms = _mixed(coarse.edge, coarse.deep, 0.5)
        terms = [Term(t.share, tuple(map(stretched, t.spacings, factor))) for t in terms]
        return replace(self, deep=_mixed(self.deep, terms, share))

    def scores(
        self, key: Sequence[int], indices: Sequence[np.ndarray], deep: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Standard normal, at some cells of a region. `deep` is each one's share of that part."""
        fine, wide = (
            random_field(terms, [*key, number], indices)[cells]
            for number, terms in enumerate((self.edge, self.deep))
        )
        return np.sqrt(1 - deep) * fine + np.sqrt(deep) * wide

    def errors(self, scores: np.ndarray) -> np.ndarray:
        """Over their widths."""
        return np.interp(scores, KNOTS, self.quantiles)

    def to_dict(self, dims: Sequence[str]) -> dict[str, Any]:
        parts = {"edge": self.edge, "deep": self.deep}
        listed = {name: [[t.share, *t.spacings] for t in terms] for name, terms in parts.items()}
        return {"dims": list(dims), **listed, "quantiles": self.quantiles.tolist()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], dims: Sequence[str]) -> "Ensemble":
        order = [stored["dims"].index(dim) for dim in dims]
        edge, deep = (
            [Term(share, tuple(spacings[n] for n in order)) for share, *spacings in stored[name]]
            for name in ("edge", "deep")
        )
        return cls(edge, deep, np.array(stored["quantiles"]))


def deep_share(edge_widths: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.clip(1 - (edge_widths / np.maximum(widths, 1e-30)) ** 2, 0, 1)


def _normal_scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Equal values share a score."""
    ranks = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(ranks, weights)
    scores = ndtri((np.cumsum(shares) - shares / 2).clip(1e-6, 1 - 1e-6))[ranks]
    scores -= weights @ scores
    return scores / max(math.sqrt(weights @ scores**2), 1e-6)


def _mixed(first: Sequence[Term], second: Sequence[Term], share: float) -> list[Term]:
    """With that share for the second."""
    shares: dict[tuple[int, ...], float] = {}
    for terms, weight in (first, 1 - share), (second, share):
        for term in terms:
            shares[term.spacings] = shares.get(term.spacings, 0) + weight * term.share
    return [Term(float(f"{n:.3g}"), spacings) for spacings, n in shares.items() if n]
