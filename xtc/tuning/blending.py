"""The weighted mean of a few fits that does best on a hold-out.

The weights are averaged over resamplings of the hidden pieces. So fits that the hold-out cannot
tell apart share the weight, which is safer than picking one.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from xtc.methods.composite import Blend
from xtc.tuning.depth import depth_share
from xtc.tuning.trial import Attempt, Trial

MOST_MEMBERS, SHORTLIST = 4, 7
GROUPS, RESAMPLINGS = 24, 24
MOST_CELLS = 50_000  # that the weights are fitted to
WEAKEST = 2.5  # times the best loss
# Where fits are cheap, one that gains nothing stays if it moves the fill by so many errors.
HEDGE = 0.12
TIE = 0.003  # what it costs to let a member's weight differ with depth
WORTH_DEPTH = 0.995
LARGEST_SAY = 0.1  # of one hidden piece, as a share of the squared error


class _Stack:
    """The errors' Gram matrices, by resampling. Each fit appears twice: shallow, then deep."""

    def __init__(self, trial: Trial, attempts: Sequence[Attempt]):
        rng = np.random.default_rng(trial.problem.seed)
        cells = rng.permutation(len(trial.weights))[:MOST_CELLS]
        errors = np.stack([(each.predictions - trial.truth)[..., cells] for each in attempts])
        errors = errors.reshape(len(attempts), -1, len(cells)).astype(float)
        weights, deep = trial.weights[cells], depth_share(trial.depths[cells])
        if not trial.codebook:  # least squares that follow the loss, which is half absolute
            sizes = np.sqrt(np.mean(errors[:SHORTLIST, 0] ** 2, axis=0)) + 1e-12
            mean = np.average(sizes, weights=weights)
            weights = weights * (
                mean / np.average(sizes**2, weights=weights) + 1 / (sizes + mean / 5)
            )
        weights = _without_giants(weights, errors[:SHORTLIST], trial.pieces[cells])
        groups = rng.permutation(trial.pieces.max() + 1)[trial.pieces[cells]] % GROUPS
        grams = []
        for group in np.unique(groups):
            part = errors[..., groups == group] * np.sqrt(weights[groups == group])
            both = np.concatenate(
                [part * (1 - deep[groups == group]), part * deep[groups == group]]
            )
            grams.append((rows := both.reshape(len(both), -1)) @ rows.T)
        shares = rng.exponential(size=(RESAMPLINGS, len(grams)))
        self.count, self.total = len(attempts), np.sum(grams, axis=0)
        self.resampled = np.tensordot(shares, grams, 1)

    def weights(self, members: Sequence[int], by_depth: bool = True) -> np.ndarray:
        """Shallow and deep, as two rows."""
        count, places = len(members), self._places(members)
        found = []
        for gram in self.resampled[:, places][:, :, places]:
            gram = gram / max(gram[::count, ::count].sum(), 1e-300)
            gram = gram + np.kron([[1, -1], [-1, 1]], np.eye(count)) * (TIE if by_depth else 1e3)
            values, vectors = np.linalg.eigh(gram)
            root = np.sqrt(np.maximum(values, 0) + 1e-6)[:, None] * vectors.T
            sums = 100 * np.kron(np.eye(2), np.ones(count))
            target = np.r_[np.zeros(2 * count), 100, 100]
            found.append(nnls(np.vstack([root, sums]), target, maxiter=100 * count)[0])
        weights = np.mean(found, axis=0).reshape(2, count)
        return weights / weights.sum(axis=1, keepdims=True)

    def error(self, members: Sequence[int], weights: np.ndarray) -> float:
        places, flat = self._places(members), weights.ravel()
        return float(max(flat @ self.total[np.ix_(places, places)] @ flat, 1e-300) ** 0.5)

    def _places(self, members: Sequence[int]) -> list[int]:
        return [*members, *(self.count + member for member in members)]


def _without_giants(weights: np.ndarray, errors: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A piece's errors move together, so one that is large and hard is still a single witness."""
    squares = np.bincount(pieces, weights * (errors**2).sum(axis=(0, 1))) + 1e-300
    return weights * np.minimum(LARGEST_SAY * squares.sum() / squares, 1)[pieces]


def blended(trial: Trial, attempts: Sequence[Attempt], worth: float, is_cheap: bool) -> Attempt:
    """Each member must bring the error down to `worth` times what it is without it."""
    attempts = sorted(attempts, key=lambda attempt: attempt.loss)
    attempts = [each for each in attempts if each.loss <= WEAKEST * attempts[0].loss]
    stack = _Stack(trial, attempts)
    members = _members(stack, worth, is_cheap)
    if len(members) == 1:
        return attempts[0] if attempts[0].loss < attempts[members[0]].loss else attempts[members[0]]
    chosen = [attempts[member] for member in members]
    best = _blend(trial, chosen, stack.weights(members, by_depth=False)[[0, 0]])
    if trial.problem.is_in_memory:  # only a fit in memory knows its depths
        varying = _blend(trial, chosen, stack.weights(members))
        best = varying if varying.loss < min(worth**0.5, WORTH_DEPTH) * best.loss else best
    return best if best.loss < attempts[0].loss * (1.02 if is_cheap else worth) else attempts[0]


def _members(stack: _Stack, worth: float, is_cheap: bool) -> list[int]:
    """From those with the most weight, the least useful is dropped until all earn their place."""
    weights = stack.weights(range(stack.count))
    members = sorted(np.argsort(-weights.max(axis=0), kind="stable")[:SHORTLIST].tolist())
    while len(members) > 1:
        error = stack.error(members, weights := stack.weights(members))
        options = []
        for member in members:
            rest = [other for other in members if other != member]
            without = stack.error(rest, others := stack.weights(rest))
            shift = stack.error(members, weights - np.insert(others, members.index(member), 0, 1))
            is_earned = error < worth * without or (is_cheap and shift > HEDGE * error)
            options.append((is_earned, without, rest))
        is_earned, _, rest = min(options)
        if is_earned and len(members) <= MOST_MEMBERS:
            break
        members = rest
    return members


def _blend(trial: Trial, attempts: Sequence[Attempt], weights: np.ndarray) -> Attempt:
    order = np.argsort(-weights[0], kind="stable")
    weights, attempts = weights[:, order].round(2), [attempts[n] for n in order]
    weights[[0, 1], weights.argmax(axis=1)] += 1 - weights.sum(axis=1)
    shallow, deep = weights.round(2).tolist()
    share = depth_share(trial.depths)
    parts = zip(shallow, deep, attempts, strict=True)
    predictions = sum((a + (b - a) * share) * attempt.predictions for a, b, attempt in parts)
    members = tuple(zip(shallow, (attempt.method for attempt in attempts), strict=True))
    blend = Blend(members, None if deep == shallow else tuple(deep))
    return Attempt(blend, np.asarray(predictions), trial.loss(np.asarray(predictions)))
