"""Mode weights, given in the order of the dims or by their names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from xtc.errors import XtcError, require_number
from xtc.methods.problem import CODE_DIM, Problem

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
    if weights is None:
        values = [float(length > 1 or not skip_length_one) for length in problem.shape]
    else:
        usual = max(weights.values() if isinstance(weights, Mapping) else weights)
        values = by_mode(weights, problem, "weights", usual)
    return {mode: value / sum(values) for mode, value in enumerate(values) if value}


def by_mode(given: Any, problem: Problem, name: str, for_codes: Any) -> list[Any]:
    """From one value for each dim, in order or by name. Class codes are no dim of the user's."""
    dims = tuple(dim for dim in problem.dims if dim != CODE_DIM)
    values = given
    if isinstance(given, Mapping):  # whose names may have passed through JSON
        named = {str(dim): value for dim, value in given.items()}
        values = [named[str(dim)] for dim in dims if str(dim) in named]
    if not len(values) == len(given) == len(dims):
        raise XtcError(f"{name}={given!r} does not fit the dims {dims}. Give one for each.")
    return [for_codes] * (len(problem.dims) - len(dims)) + list(values)
