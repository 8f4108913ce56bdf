"""Reversible preparation: a chain of steps before a method, undone on its estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from xtc.engine.loop import Outcome
from xtc.methods.base import Fitter, InMemory, Method
from xtc.methods.preparation.edges import CleanEdges
from xtc.methods.preparation.shapes import Fold, Merge, Wrap
from xtc.methods.preparation.step import Step
from xtc.methods.preparation.values import Anomalies, Logarithm, Regression, Scale, SquareRoot
from xtc.methods.problem import Problem

# In the order in which they are applied.
KINDS: tuple[type[Step], ...] = (
    *(CleanEdges, SquareRoot, Logarithm, Regression, Scale, Anomalies),
    *(Wrap, Fold, Merge),
)


def prepared(steps: Sequence[Step], method: Method) -> Method:
    """The method after those steps and any of its own."""
    if isinstance(method, Prepared):
        steps, method = (*method.steps, *steps), method.method
    chain = sorted(dict.fromkeys(steps), key=lambda step: KINDS.index(type(step)))
    return Prepared(tuple(chain), method) if chain else method


def taken_apart(method: Method) -> tuple[tuple[Step, ...], Method]:
    return (method.steps, method.method) if isinstance(method, Prepared) else ((), method)


@dataclass(frozen=True)
class Prepared(InMemory):
    """Its choice is the method's own, with the steps under "prepare"."""

    name: ClassVar[str] = "prepared"

    steps: tuple[Step, ...]
    method: Method

    @property
    def parts(self) -> list[Method]:
        return [self.method]

    @property
    def covariates(self) -> list[str]:
        return [name for step in self.steps for name in getattr(step, "covariates", ())]

    def check(self, problem: Problem) -> None:
        problem.require_covariates(self.needed_covariates)
        for step in self.steps:
            step.check(problem)
        if not any(isinstance(step, Fold | Merge) for step in self.steps):  # which rename dims
            self.method.check(problem)

    def run(self, fitter: Fitter) -> Outcome:
        undoing = []
        for step in self.steps:
            fitter, undo = fitter.after(step)
            undoing.append(undo)
        outcome = fitter.fit(self.method)
        estimate = outcome.estimate
        for undo in undoing[::-1]:
            estimate = undo(estimate)
        used = outcome.findings.parameters | {"prepare": [step.name for step in self.steps]}
        findings = replace(outcome.findings, parameters=used)
        return replace(outcome, estimate=np.ascontiguousarray(estimate), findings=findings)

    def as_choice(self) -> dict[str, Any]:
        return self.method.as_choice() | {"prepare": [step.as_choice() for step in self.steps]}
