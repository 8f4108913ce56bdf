"""Fits any settled method to a NumPy array, and shares the work that its parts have in common."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.fft

from xtc.engine.checkpoints import Journal, digest
from xtc.engine.loop import Outcome
from xtc.kernels.cells import slices_seen
from xtc.methods.base import InMemory, Method, finished
from xtc.methods.composite import Blend
from xtc.methods.preparation.step import Step
from xtc.methods.problem import CODE_DIM, Problem
from xtc.tuning.depth import depth, depth_share
from xtc.tuning.fitting import FitContext, fit, joined

T = TypeVar("T")

GLIMPSE = 0.08  # of the observations in a usual map


class Fits:
    """The `Fitter` that methods are given. Threads may share one.

    A fit takes as many threads as its own thread has set for `scipy.fft`, which is 1 by default.
    """

    def __init__(self, data: np.ndarray, problem: Problem):
        self.data, self.problem = data, replace(problem, memo={})
        self._made, self._lock = dict[Any, Future](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (self.data, replace(self.problem, memo={}))

    def fresh(self) -> "Fits":
        """One that has no fits yet, and so keeps none alive."""
        other = Fits(self.data, self.problem)
        other.problem = self.problem
        return other

    def fit(self, method: Method) -> Outcome:
        return self._once(digest(method.as_choice()), partial(self._fit, method))

    def fit_on_threads(self, method: Method, threads: int, journal: Journal) -> Outcome:
        """A blend's members side by side, each kept as a checkpoint once it is done."""

        def member(part: Method) -> Outcome:
            made = list[Outcome]()

            def make() -> Outcome:
                made.append(self.fit(part))
                return made[0]

            outcome = journal.at("in memory", part.as_choice()).remember(make)
            return outcome if made else replace(outcome, resumed=len(outcome.history))

        if not isinstance(method, Blend):
            with scipy.fft.set_workers(threads):
                return member(method)
        pool = ThreadPoolExecutor(threads, "xtc")
        try:
            return self._blended(method, list(pool.map(member, method.parts)))
        finally:
            pool.shutdown(cancel_futures=True)

    def on(self, data: np.ndarray, problem: Problem) -> "Fits":
        observed = self._observed(data)
        count, seen = int(np.count_nonzero(observed)), tuple(slices_seen(observed))
        return Fits(data, replace(problem, observed=count, seen=seen))

    def after(self, step: Step) -> tuple["Fits", Callable[[np.ndarray], np.ndarray]]:
        def make() -> tuple[Fits, Callable[[np.ndarray], np.ndarray]]:
            data, problem, undo = step.apply(self.data, self.problem)
            return self.on(data, problem), undo

        return self._once(step, make)

    def of_covariate(self, name: Hashable) -> "Fits":
        def make() -> Fits:
            values = self.problem.standardised_covariate(str(name))
            problem = self.problem.cropped([slice(0, length) for length in values.shape])
            return self.on(values, replace(problem, symbols=None, covariates={}))

        return self._once(("covariate", name), make)

    def _observed(self, data: np.ndarray) -> np.ndarray:
        cells = data[0] if CODE_DIM in self.problem.dims else data
        return cells == cells

    def _once(self, key: Any, make: Callable[[], T]) -> T:
        with self._lock:
            is_first = key not in self._made
            future = self._made.setdefault(key, Future())
        if is_first:
            try:
                future.set_result(make())
            except BaseException as error:  # Ctrl-C too, so that no thread waits for ever
                future.set_exception(error)
        return future.result()

    def _fit(self, method: Method) -> Outcome:
        is_whole = self.problem.observed == self._observed(self.data).size
        if not self.problem.observed or is_whole:
            return finished(np.nan_to_num(self.data), {"name": method.name})
        if isinstance(method, Blend):
            return self._blended(method, list(map(self.fit, method.parts)))
        if isinstance(method, InMemory):
            return method.run(self)
        problem = self._without_glimpses if method.prefers_memory else self.problem
        return fit(method, problem, self.data.astype, FitContext(scipy.fft.get_workers()))

    @cached_property
    def _without_glimpses(self) -> Problem:
        """A map that is nearly all gap is bridged like a lost one, not spread from a few cells."""
        problem, observed = self.problem, self._observed(self.data)
        seen = list(problem.seen)
        for axis in (axis - problem.lead for axis in problem.times if seen and observed.ndim > 2):
            counts = observed.sum(tuple(set(range(observed.ndim)) - {axis}))
            seen[axis] = counts > GLIMPSE * np.median(counts)
        return replace(problem, seen=tuple(seen))

    def _blended(self, blend: Blend, outcomes: list[Outcome]) -> Outcome:
        outcome = joined(blend, outcomes)
        if not blend.deep:
            return outcome
        parts = zip(blend.deep, blend.members, outcomes, strict=True)
        turn = sum((deep - weight) * part.estimate for deep, (weight, _), part in parts)
        share = depth_share(depth(self._observed(self.data), self.problem))
        return replace(outcome, estimate=outcome.estimate + share * turn)
