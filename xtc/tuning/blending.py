"""The weighted mean of two fits that does best on a hold-out."""

from typing import Any, cast

import numpy as np

from xtc.methods.composite import Blend
from xtc.tuning.trial import Attempt, Trial

PARTS = 12  # of the hold-out, to judge how sure a blend's weights are


def blended(trial: Trial, first: Attempt, second: Attempt) -> Attempt:
    """By least squares, drawn toward equal weights as far as the hold-out's parts disagree."""
    toward = np.nan_to_num(second.predictions - first.predictions).astype(np.float64)
    gains, sizes = (
        np.array([part.sum() for part in np.array_split((trial.weights * toward * z).T, PARTS)])
        for z in (np.nan_to_num(trial.truth - first.predictions), toward)
    )
    total = max(sizes.sum(), 1e-30)
    fitted = gains.sum() / total
    doubt = ((gains - fitted * sizes) ** 2).sum() / total**2
    share = round(float(np.clip(0.5 + (fitted - 0.5) / (1 + doubt / 0.3**2), 0.02, 0.98)), 2)
    members = [(round(1 - share, 2), first.method), (share, second.method)]
    blend = Blend(cast(Any, tuple(sorted(members, key=lambda member: -member[0]))))
    predictions = first.predictions + share * toward
    return Attempt(blend, [], predictions, trial.loss(predictions))
