"""Mode weights, given in the order of the dims or by their names."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xtc.errors import XtcError, require_number
from xtc.methods.base import Problem

Weights = Sequence[float] | Mapping[Hashable, float] | None


def check_weights(weights: Weights) -> Weights:
    """A private copy of valid weights."""
    if weights is None:
        return None
    if not isinstance(weights, Mapping) and np.ndim(weights) != 1:
        raise XtcError(f"weights={weights!r} is not valid. Give one number for each dim.")
    given = weights.values() if isinstance(weights, Mapping) else weights
    values = tuple(require_number("weights", value, zero_allowed=True) for value in given)
    if not any(values):
        raise XtcError("the weights are all 0. Give at least one dim a weight above 0.")
    return dict(zip(weights, values, strict=True)) if isinstance(weights, Mapping) else values


def weights_by_mode(weights: Weights, problem: Problem, skip_length_one: bool) -> dict[int, float]:
    """The weights above 0, scaled to sum to 1."""
    dims = problem.dims
    if weights is None:
        weights = [float(length > 1 or not skip_length_one) for length in problem.shape]
    elif len(weights) != len(dims) or (isinstance(weights, Mapping) and set(weights) != set(dims)):
        raise XtcError(f"weights={weights!r} does not fit the dims {dims}. Give one for each.")
    values = [weights[dim] for dim in dims] if isinstance(weights, Mapping) else weights
    return {mode: value / sum(values) for mode, value in enumerate(values) if value}
