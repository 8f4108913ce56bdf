"""Discrete-aware low-rank tensor completion."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, get_args

import numpy as np

from xtc.engine.footprint import FACTOR_COPIES, Footprint
from xtc.engine.grid import short_side
from xtc.engine.loop import Findings
from xtc.engine.operations import Engine, Tensor
from xtc.engine.records import recorded
from xtc.engine.tasks import Task
from xtc.errors import XtcError, require_integer, require_number
from xtc.kernels import cells, discrete
from xtc.kernels.unfolded import Side
from xtc.methods.base import Iterative, Problem
from xtc.methods.spectra import Spectrum
from xtc.methods.thresholding import LONGEST_SWITCHED, SPARE_COLUMNS, ModeSummary, Svd, Thresholder
from xtc.methods.weights import check_weights, weights_by_mode

MAX_ITER = 500
PAPER_ZETA = 0.5
# The paper's ζ locks the cells of a coarse alphabet to the symbol they start near. This one pulls
# about as hard as the last derived threshold does, so the low-rank term can overrule it.
GENTLE_ZETA = 1e-3
# A derived threshold falls between these shares of the largest singular value.
FIRST_SHARE, LAST_SHARE = 0.5, 5e-4
DESCENT_ITERATIONS = 50
DERIVED_RANK_CAP = 256


@dataclass(frozen=True)
class DaLRTC(Iterative):
    """Discrete-aware low-rank tensor completion.

    Minimises ½ ‖P_Ω(X − O)‖² + λ Σₙ wₙ ‖X₍ₙ₎‖_* + ζ h(X), where h is a smooth count of the gap
    cells that are off the alphabet {aₖ}. From gaps at the observed mean, iteration t is

        β²ₖ = α / ((X − aₖ)² + α)²,  B = Σ β²ₖ,  b = Σ aₖ β²ₖ
        H = X + (t − 1) / (t + 2) (X − X_before)
        Y = H − 2ζ (B H − b) / max B on the gaps, and the data elsewhere
        X = Σₙ wₙ foldₙ SVT(unfoldₙ Y, wₙ λ)

    until ‖ΔX‖ / ‖X‖ < tol. Source: N. Führling, G. Rexhepi and G. Abreu, "Discrete Aware Tensor
    Completion via Convexized ℓ0-Norm Approximation", Algorithm 1.

    Parameters
    ----------
    lam
        λ, in data units. Given, the run is the paper's, on the data as it stands. Left out, the
        data is centred and λ falls from near its largest singular value.
    zeta
        ζ, the pull toward the alphabet. Left out, it is the paper's 0.5 when `lam` is given and
        the alphabet is fine beside the data's spread, and otherwise a gentle 0.001.
    alpha
        α, in squared data units. Left out, it is 0.01 times the squared spacing of the alphabet.
    weights
        wₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    svd
        "exact" uses Gram matrices and "randomized" sketches; "auto" sketches long modes.
    rank
        The most singular values that the randomized path keeps. Left out, there is no cap when
        `lam` is given, and a cap of 256 otherwise.
    """

    name: ClassVar[str] = "dalrtc"
    _codes_classes: ClassVar[bool] = False

    lam: float | None = None
    zeta: float | None = None
    alpha: float | None = None
    weights: Sequence[float] | Mapping[Hashable, float] | None = None
    svd: Svd = "auto"
    rank: int | None = None

    def __post_init__(self) -> None:
        for name in ("lam", "zeta", "alpha"):
            if (value := getattr(self, name)) is not None:
                value = require_number(name, value, zero_allowed=name == "zeta")
                self._set(name, value)
        self._set("weights", check_weights(self.weights))
        if self.svd not in get_args(Svd):
            raise XtcError(f"svd={self.svd!r} is not valid. Use one of {', '.join(get_args(Svd))}.")
        if self.rank is not None:
            self._set("rank", require_integer("rank", self.rank, 1))
            if self.svd == "exact":
                raise XtcError('rank caps the randomized path only. Drop rank or svd="exact".')

    def _solver(self, problem: Problem) -> "_Solver":
        return _Solver(self, problem)

    def _footprint(self, shape: tuple[int, ...]) -> Footprint:
        cap = self.rank or (math.inf if self.lam else DERIVED_RANK_CAP)
        joined = {"exact": math.inf, "randomized": 0, "auto": LONGEST_SWITCHED}[self.svd]
        sides = {short_side(shape, mode) for mode in range(len(shape))}
        rows = [math.prod(shape[axis] for axis in side) for side in sides]
        widths = [n if n <= joined else min(n, cap + SPARE_COLUMNS) for n in rows]
        factors = FACTOR_COPIES * 8 * max(n * width for n, width in zip(rows, widths, strict=True))
        itemsize = 8 if self.lam else 4  # which only the data can settle
        sketches = sum(width / n for n, width in zip(rows, widths, strict=True) if width < n)
        return Footprint(shape, itemsize, 3.25 + 8 * sketches, 2, 2, joined, int(factors))


@recorded("dalrtc")
@dataclass(frozen=True)
class _State:
    data: Tensor
    estimate: Tensor
    before: Tensor
    spectra: dict[Side, Spectrum]
    last_lam: float
    largest_weight: float  # max B at the estimate
    modes: dict[int, ModeSummary]
    change: float = math.inf
    may_stop: bool = False


class _Solver:
    """Works in units of the data's spread, about its mean. Scaling leaves the iterates as they
    are, and with `lam` given the mean is put back wherever the paper would see it."""

    def __init__(self, method: DaLRTC, problem: Problem):
        self.method, self.problem = method, problem
        is_paper = method.lam is not None
        self.weights = weights_by_mode(method.weights, problem, skip_length_one=not is_paper)
        self.offset = problem.centre / problem.scale if is_paper else 0.0
        self.cap = method.rank or (None if is_paper else DERIVED_RANK_CAP)
        self.thresholder = Thresholder(
            problem.shape, self.offset, method.svd, self.cap, problem.seed
        )

        self.symbols = problem.symbols and problem.symbols.rescaled(problem.centre, problem.scale)
        self.zeta = self.alpha = 0.0
        if self.symbols:
            usual = PAPER_ZETA if is_paper and self.symbols.step < 0.1 else GENTLE_ZETA
            self.zeta = usual if method.zeta is None else method.zeta
            width = (
                math.sqrt(method.alpha) / problem.scale if method.alpha else 0.1 * self.symbols.step
            )
            self.alpha = width**2

        self.max_iter = problem.max_iter or MAX_ITER
        self.schedule = 0 if is_paper else min(DESCENT_ITERATIONS, 3 * self.max_iter // 4)
        # The paper's ‖X‖ includes the offset, which would end a run on kelvin data at once.
        size = math.hypot(1, self.offset)
        self.tol = (5e-5 if is_paper else 2e-4) / size if problem.tol is None else problem.tol
        self.dtype = np.dtype(np.float64 if self._needs_float64(size) else np.float32)

    def _needs_float64(self, size: float) -> bool:
        if 0 < self.tol * size < 2e-6:
            return True
        if self.method.lam is None:
            return False
        threshold = self.method.lam * min(self.weights.values()) / self.problem.scale
        too_small = threshold < 5e-5 * math.sqrt(self.problem.observed)
        return too_small or self.problem.dtype == np.float64

    def start(self, engine: Engine, data: Tensor) -> _State:
        x = engine.map(cells.zero_gaps, data)
        [largest] = engine.compute(self._largest_weight(engine, data, x), keep=[x])
        if self.method.lam is not None:
            return _State(data, x, x.alias(), {}, self.method.lam / self.problem.scale, largest, {})
        found = self.thresholder.analyse(engine, x, dict.fromkeys(self.weights, math.inf), {}, 0)
        spectra = {side: analysis.spectrum for side, analysis in found.items()}
        top = max(float(spectrum.values[0]) for spectrum in spectra.values())
        return _State(
            data, x, x.alias(), spectra, LAST_SHARE * top / max(self.weights.values()), largest, {}
        )

    def step(self, engine: Engine, state: _State, iteration: int) -> _State:
        data, x = state.data, state.estimate
        to_go = max(self.schedule - iteration + 1, 0) / max(self.schedule, 1)
        excess = (FIRST_SHARE / LAST_SHARE) ** to_go
        thresholds = {n: weight * state.last_lam * excess for n, weight in self.weights.items()}

        theta = (iteration - 1) / (iteration + 2)
        y = engine.map(cells.extrapolate, data, x, state.before, theta, inline=True)
        state.before.release()
        if self.symbols and self.zeta:
            rate = 2 * self.zeta / excess / state.largest_weight
            y = engine.map(discrete.pull, data, x, y, self.symbols, self.alpha, rate)
        found = self.thresholder.analyse(engine, y, thresholds, state.spectra, iteration)
        new = self.thresholder.shrink(engine, y, found, self.weights, thresholds)
        y.release()
        (moved, size), largest = engine.compute(
            engine.reduce(cells.movement, new, x, self.offset),
            self._largest_weight(engine, data, new),
            keep=[new],
        )
        return _State(
            data,
            new,
            x,
            {side: analysis.spectrum for side, analysis in found.items()},
            state.last_lam,
            largest,
            {
                n: self.thresholder.summary(found[short_side(self.problem.shape, n)], threshold)
                for n, threshold in thresholds.items()
            },
            change=math.sqrt(moved / size) if size else float(moved > 0),
            may_stop=not to_go,
        )

    def _largest_weight(self, engine: Engine, data: Tensor, x: Tensor) -> Task:
        if not (self.symbols and self.zeta):
            return Task(float)
        operands = data, x, self.symbols, self.alpha
        return engine.reduce(discrete.largest_weight, *operands, by=np.maximum)

    def estimate(self, engine: Engine, state: _State) -> Tensor:
        return state.estimate

    def findings(self, state: _State) -> Findings:
        problem, warnings = self.problem, []
        if capped := [str(problem.dims[n]) for n, mode in state.modes.items() if mode.capped]:
            warnings.append(
                f"the rank cap of {self.cap} cut the spectrum short along {', '.join(capped)}, so "
                "the fill lacks fine detail. Raise it with xtc.DaLRTC(rank=...)."
            )
        if not any(mode.rank for mode in state.modes.values()):
            warnings.append("lam is above every singular value, so the estimate is 0. Lower lam.")
        if not problem.ordered:
            warnings.append(
                "the alphabet is unordered, but dalrtc treats class codes as numbers, so the "
                "result depends on how the classes are numbered."
            )
        parameters = {
            "lam": self.method.lam or state.last_lam * problem.scale,
            "zeta": self.zeta,
            "alpha": self.method.alpha or self.alpha * problem.scale * problem.scale or None,
            "weights": [self.weights.get(n, 0.0) for n in range(len(problem.shape))],
            "svd": self.method.svd,
            "rank": self.cap,
            "centred": self.method.lam is None,
        }
        modes = [{"dim": str(problem.dims[n]), **asdict(mode)} for n, mode in state.modes.items()]
        return Findings(parameters, modes, warnings)
