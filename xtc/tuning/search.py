"""The search behind "auto": unlike models race on a hold-out, and the survivors are blended.

Every model is fitted afresh, just as the whole tensor will be. Only leaders are varied, and a
costlier variant is taken up only if it gains what the time is worth.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Fitter, Method
from xtc.methods.preparation import prepared, taken_apart
from xtc.methods.preparation.edges import CleanEdges
from xtc.methods.preparation.shapes import Fold, Merge
from xtc.methods.preparation.step import Step
from xtc.methods.preparation.values import Logarithm, SquareRoot
from xtc.methods.spectral import Spectral
from xtc.system.progress import Progress
from xtc.tuning import candidates, preparations
from xtc.tuning.blending import blended
from xtc.tuning.candidates import MIXED, Change
from xtc.tuning.relevance import Link, links_of
from xtc.tuning.trial import Attempt, Trial

SMALL_CELLS = 350_000
HELPS = 0.993  # times the loss, for a change that costs nothing
WORTH_WINDOWS = 0.97  # which make every later fit take three times as long
WORTH_GOING_ON = 0.93  # times the loss, after which still more iterations are tried
HARMLESS, TIED, NEAR, FAR = 1.003, 1.02, 1.3, 2.0  # times the best loss
EXACT = 1e-4  # a loss, in standard deviations, that nothing need improve on


@dataclass(frozen=True)
class Pace:
    """How much time a search and its choice may take."""

    iterations: tuple[int | None, ...]  # of the adaptive model: in the heats, and then ever longer
    spectra: tuple[tuple[int, int], ...]  # the spectral model's rounds and steps, likewise
    worth: float  # times the loss, that a costlier fit must reach
    is_cheap: bool = False  # so a blend may hedge with fits that gain nothing on the hold-out

    @property
    def is_fast(self) -> bool:
        return len(self.iterations) == 1


SMALL = Pace((12, 36, 100), ((2, 16), (4, 28)), 0.995, is_cheap=True)
MEDIUM = Pace((6, 16, 44), ((2, 14), (4, 28)), 0.99, is_cheap=True)
LARGE = Pace((5, 10, 20, 45), ((1, 12), (2, 16), (4, 32)), 0.97)
COARSE = replace(LARGE, is_cheap=True)
ON_AN_ENGINE = Pace((5, None), (), 0.99)
FAST = Pace((4,), ((1, 8),), 0.9)
FAST_AND_SMALL = replace(FAST, worth=0.995, is_cheap=True)


def pace_for(cells: int) -> Pace:
    """For a tensor that is fitted as one NumPy array."""
    return SMALL if cells <= SMALL_CELLS else MEDIUM


@dataclass(frozen=True)
class Found:
    best: Attempt
    adaptive: Adaptive  # the best of that model, with no preparation
    low_rank_lag: float  # the loss of the best opening without smoothness, over the best one's


class _Race:
    def __init__(self, trial: Trial, pace: Pace):
        self.trial, self.pace, self.attempts = trial, pace, list[Attempt]()

    def run(self, methods: Iterable[Method], keep: bool = False) -> list[Attempt]:
        """Their attempts, the best first. None is fitted twice."""
        wanted, new = list(methods), list[Method]()
        for method in wanted:
            if method not in (*new, *(attempt.method for attempt in self.attempts)):
                new.append(method)
        self.attempts += self.trial.attempt(new, keep)
        return _ranked(attempt for attempt in self.attempts if attempt.method in wanted)

    def leaders(self, kind: type[Method] = Method) -> list[Attempt]:
        return _ranked(each for each in self.attempts if isinstance(_model(each), kind))

    def climbed(self, attempt: Attempt, rungs: Iterable[Change], enough: float) -> Attempt:
        """Through ever costlier settings, for as long as the last one gained `enough`."""
        for rung in rungs if attempt.loss > EXACT else ():
            [longer] = self.run([_changed(attempt.method, rung)], keep=True)
            before, attempt = (
                attempt,
                longer if longer.loss < self.pace.worth * attempt.loss else attempt,
            )
            if not longer.loss < enough * before.loss:
                break
        return attempt


def search(trial: Trial, pace: Pace, progress: Progress) -> Found:
    """Models that need a NumPy array take part only if the trial's problem is a block."""
    problem = trial.problem
    is_free = problem.is_in_memory and not pace.is_fast
    links = links_of(trial) if is_free else []
    race = _Race(trial.informed_by(link.name for link in links), pace)

    progress.note("trying models")
    chain = _needed(race) if problem.is_in_memory else []
    settings = candidates.openings(problem, cast(int, pace.iterations[0]))
    if not is_free and preparations.is_skewed(trial, preparations.VERY_SKEWED):
        settings += [replace(each, sqrt=True) for each in settings[:2]]
    openings = race.run(prepared(chain, each) for each in settings)
    low_rank = [each.loss for each in openings if not _model(each).smoothness]

    finalists = openings if pace.is_cheap else openings[:1]
    if pace.is_fast and problem.is_in_memory and not trial.codebook:
        finalists += race.run(prepared(chain, each) for each in _quick_spectrum(race))
    elif not pace.is_fast:
        progress.note("trying settings")
        steps = list(preparations.suggested(race.trial, links)) if is_free else []
        finalists = _lengthen(race, _varied(race, openings, steps), len(openings))
    if is_free and not trial.codebook:
        progress.note("trying spectra and trees")
        finalists += _build(race, finalists, links, chain)
    leader = _ranked(finalists)[0]
    if problem.is_in_memory and not pace.is_cheap and isinstance(model := _model(leader), Adaptive):
        longer = [n for n in pace.iterations[2:] if n and n > (model.iterations or n)]
        finalists.append(race.climbed(leader, [{"iterations": n} for n in longer], pace.worth))
    if problem.is_in_memory:
        finalists += race.attempts if pace.is_cheap else []
        finalists += trial.baselines.values()
    best = _settled(trial, list({id(each): each for each in finalists}.values()), pace)
    # A model that only blocks can run counts too, but not more iterations of the adaptive one.
    rival = best if best.method.needs_memory else openings[0]
    lag = min(low_rank, default=float("inf")) / max(min(rival.loss, openings[0].loss), 1e-12)
    return Found(best, _model(openings[0]), lag)


def _settled(trial: Trial, finalists: Sequence[Attempt], pace: Pace) -> Attempt:
    """Their blend, or the baseline if that is better."""
    best = blended(trial, finalists, pace.worth, pace.is_cheap)
    _, simple = trial.baseline()
    is_worse = trial.error(best.predictions) > trial.error(simple.predictions)
    return simple if is_worse and trial.problem.is_in_memory else best


def _needed(race: _Race) -> list[Step]:
    """A hold-out cannot show that cleaning the edges helps, but it can show that it harms."""
    steps = preparations.needed(race.trial)
    others = [step for step in steps if not isinstance(step, CleanEdges)]
    if others == steps:
        return steps
    probe = replace(candidates.SMOOTH, iterations=4)
    clean, plain = race.trial.attempt([prepared(chain, probe) for chain in (steps, others)])
    return steps if clean.loss < HARMLESS * plain.loss else others


def _varied(race: _Race, openings: Sequence[Attempt], steps: Sequence[Step]) -> Attempt:
    """The leader's preparation, which its rivals then get too, and the new leader's settings."""
    leader, *rivals = (each for each in openings if _model(each).noise < 1)
    if race.trial.codebook:  # vectors settle too slowly for a heat to judge a setting
        return leader
    _improved(race, leader, steps)
    best = race.leaders()[0] if _model(race.leaders()[0]).noise < 1 else leader
    if (chain := taken_apart(best.method)[0]) != taken_apart(leader.method)[0]:
        near = [each for each in rivals[:2] if each.loss < FAR * leader.loss]
        best = race.run([best.method, *(prepared(chain, _model(e)) for e in (leader, *near))])[0]
    problem = _after(race, taken_apart(best.method)[0]).problem
    tuned = _improved(race, best, candidates.changes(problem, _model(best), best.loss))
    if race.pace.is_cheap and tuned is not best:  # a step that fell just short may suit it now
        unused = [step for step in steps if not any(map(partial(_clash, step), chain))]
        before = (race.run([_changed(leader.method, step)])[0] for step in unused)
        close = [
            s for s, each in zip(unused, before, strict=True) if each.loss < TIED * leader.loss
        ]
        tuned = _preferred(tuned, race.run(_changed(tuned.method, step) for step in close[:2]))
    for change in candidates.in_windows(problem, _model(tuned)) if race.pace is SMALL else ():
        [cut] = race.trial.attempt([_changed(tuned.method, change)])
        if cut.loss < WORTH_WINDOWS * tuned.loss:
            race.attempts.append(tuned := cut)
    return tuned


def _preferred(usual: Attempt, others: Sequence[Attempt]) -> Attempt:
    """A gain too small to be sure of is not worth a departure from the usual."""
    return _ranked([usual, *(each for each in others if each.loss < HELPS * usual.loss)])[0]


def _clash(first: Change | Step, second: Change | Step) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return bool(first.keys() & second.keys())
    return type(first) is type(second) or {type(first), type(second)} == {SquareRoot, Logarithm}


def _improved(race: _Race, leader: Attempt, changes: Sequence[Change | Step]) -> Attempt:
    """The best of each change by itself, and of those that help together."""
    race.run(methods := [_changed(leader.method, change) for change in changes])
    losses = [race.run([method])[0].loss for method in methods]
    order = sorted(range(len(changes)), key=losses.__getitem__)
    helpful = [changes[n] for n in order if losses[n] < HELPS * leader.loss]
    return _preferred(leader, race.run([*methods, *_combinations(leader.method, helpful)]))


def _combinations(method: Method, helpful: Sequence[Change | Step]) -> list[Method]:
    """With the best two, three and all of the changes that do not clash."""
    taken, found = list[Change | Step](), []
    for change in helpful:
        if not any(_clash(change, other) for other in taken):
            taken.append(change)
            found.append(method := _changed(method, change))
    return [*found[1:3], *found[3:][-1:]]


def _lengthen(race: _Race, first: Attempt, opened: int) -> list[Attempt]:
    """The leader, and the unlike fit that best offsets its errors, run for longer."""
    pace, others = race.pace, [e for e in race.leaders(Adaptive) if _model(e).noise < 1]
    reach = FAR if pace.is_cheap else NEAR  # some settings start slowly
    unlike = [e for e in others if _family(e) != _family(first) and e.loss < reach * first.loss]
    unlike.sort(key=lambda other: race.trial.loss((first.predictions + other.predictions) / 2))
    starters, rungs = [first, *unlike[:1]], [{"iterations": n} for n in pace.iterations[1:]]
    longer = race.run((_changed(each.method, rungs[0]) for each in starters), keep=True)
    if pace is ON_AN_ENGINE:  # only a fit that converges is the same on every engine
        offsets = [each for each in race.attempts[:opened] if _model(each).noise == 1]
        found = [*longer, *race.run(_changed(each.method, rungs[0]) for each in offsets)]
    else:
        ahead = next(s for s in starters if _changed(s.method, rungs[0]) == longer[0].method)
        # On a large tensor, a spectrum may yet gain more for the time than iterations would.
        found = [
            race.climbed(ahead, rungs if pace.is_cheap else rungs[:1], WORTH_GOING_ON),
            *starters,
        ]
        found += [each for each in race.attempts[:opened] if _model(each).noise == 1]
    best = _ranked(found)[0]
    error = race.trial.error(best.predictions)
    return _ranked([*found, *race.run(candidates.with_pull(race.trial, _model(best), error))])


def _build(
    race: _Race, finalists: Sequence[Attempt], links: Sequence[Link], needed: Sequence[Step]
) -> list[Attempt]:
    """Spectra, which start from the leader's fill, and the models for special kinds of data."""
    pace, leader = race.pace, finalists[0]
    chain = taken_apart(leader.method)[0]
    roots = [step for step in chain if isinstance(step, SquareRoot | Logarithm)]
    special = candidates.specialists(race.trial.samples[0].problem, links, leader.loss)
    methods = [prepared([*needed, *roots], each) for each in special]
    model = _model(leader)
    if leader.loss < EXACT or model.pull or (model.offsets and not race.trial.problem.times):
        # The fill is on the alphabet already, or neighbours have nothing to add to it.
        return race.run(methods)
    starts = [leader]
    if any(isinstance(step, Fold) for step in chain):  # a spectrum has cycles of its own
        starts += [each for each in race.leaders(Adaptive) if not _is_folded(each)][:1]
    methods += (each for start in starts for each in _spectra(race, start, links))
    found = race.run(methods, keep=True)
    spectra = race.leaders(Spectral)
    if not spectra or spectra[0].loss > NEAR * race.leaders()[0].loss:
        return found
    whole, chain = spectra[0], taken_apart(spectra[0].method)[0]
    sizes = [
        prepared(chain, m) for m in candidates.windows(_after(race, chain).problem, _model(whole))
    ]
    rungs: list[Change] = [{"rounds": rounds, "steps": steps} for rounds, steps in pace.spectra[1:]]
    # A cross-spectrum has more to learn, so its first rounds say little.
    slow = [each for each in spectra if _model(each).covariates and each.loss < NEAR * whole.loss]
    longer = _changed((*slow, whole)[0].method, rungs[0])
    tried = race.run([*sizes[:1], longer], keep=True)
    if sizes and race.run(sizes[:1])[0].loss < pace.worth * whole.loss:
        tried = _ranked([*tried, *race.run(sizes[1:2] * pace.is_cheap, keep=True)])
    # Windows and more rounds each cost about twice the time.
    best = tried[0] if tried[0].loss < pace.worth**2 * whole.loss else whole
    if best.method == longer:
        best = race.climbed(best, rungs[1:], pace.worth)
    return [*found, best]


def _quick_spectrum(race: _Race) -> list[Spectral]:
    """From plain interpolation, it costs no more than a few iterations of the adaptive model."""
    (rounds, steps), (_, simple) = race.pace.spectra[0], race.trial.baseline()
    first = Spectral(start=simple.method, rounds=rounds, steps=steps)
    return list(candidates.spectra(race.trial.samples[0].fits, first, []))[:1]


def _spectra(race: _Race, start: Attempt, links: Sequence[Link]) -> Iterator[Method]:
    (chain, model), (rounds, steps) = taken_apart(start.method), race.pace.spectra[0]
    first = Spectral(start=model, rounds=rounds, steps=steps)
    return (prepared(chain, m) for m in candidates.spectra(_after(race, chain), first, links))


def _after(race: _Race, chain: Sequence[Step]) -> Fitter:
    """A sample after those steps."""
    fits = race.trial.samples[0].fits
    for step in chain:
        fits, _ = fits.after(step)
    return fits


def _changed(method: Method, change: Change | Step) -> Method:
    chain, model = taken_apart(method)
    if isinstance(change, dict):
        return prepared(chain, replace(model, **change))
    if isinstance(change, Fold | Merge) and isinstance(model, Adaptive) and model.smoothness == 1:
        # Smoothness alone would make nothing of the new dims.
        model = replace(MIXED, iterations=model.iterations)
    return prepared([*chain, change], model)


def _model(attempt: Attempt) -> Any:
    return taken_apart(attempt.method)[1]


def _is_folded(attempt: Attempt) -> bool:
    return any(isinstance(step, Fold) for step in taken_apart(attempt.method)[0])


def _family(attempt: Attempt) -> tuple[Any, ...]:
    model = _model(attempt)
    return model.smoothness > 0.5, model.offsets, taken_apart(attempt.method)[0]


def _ranked(attempts: Iterable[Attempt]) -> list[Attempt]:
    return sorted(attempts, key=lambda attempt: attempt.loss)
