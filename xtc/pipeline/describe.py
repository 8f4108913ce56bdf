"""Reads each variable once, and settles all that the later stages need to know of it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xtc.engine.blocks.planner import BlockPlan
from xtc.engine.checkpoints import digest
from xtc.engine.planner import Plan
from xtc.errors import XtcError, about, describe, warn
from xtc.labels.covariates import check_named, fingerprint_of, lined_up
from xtc.labels.examination import examine
from xtc.labels.finishing import Finisher
from xtc.labels.geography import check_periodic
from xtc.labels.kinds import period_of
from xtc.labels.limits import Limits, natural_bounds
from xtc.labels.report import Report
from xtc.labels.sorting import Order, in_order
from xtc.labels.variable import GappyVariable
from xtc.methods.problem import Problem
from xtc.pipeline.containers import Key, Selected
from xtc.pipeline.options import Options
from xtc.pipeline.plan import in_chunks, plan_for
from xtc.tuning.interpreter import reordered


@dataclass(frozen=True)
class Description:
    """A variable that is known to be fit to complete."""

    variable: GappyVariable
    options: Options
    plan: Plan
    finisher: Finisher
    problem: Problem | None  # None if it has nothing to fill, or only one value to fill with
    order: Order = field(default_factory=Order)  # by which the variable was sorted
    is_quiet: bool = False  # it is part of another's fit, which does the warning

    @classmethod
    def of(
        cls,
        variable: GappyVariable,
        options: Options,
        plan: Plan,
        is_fitted_otherwise: bool = False,
    ) -> "Description":
        """Raises XtcError for whatever is wrong with the values or the method's parameters."""
        variable.check_values(options.snap)
        limits = Limits.of(variable, _bounds(variable, options), options.snap)
        finisher, problem = Finisher.of(variable, limits, bool(options.interval)), None
        if options.samples:
            is_coded = not variable.is_ordered and options.method.codes_classes
            roles = ("leader", "runner_up", "chance") if is_coded else ("centre", "spread")
            finisher = replace(finisher, basis=roles)
        if variable.to_fill and variable.survey.least < variable.survey.most:
            problem = variable.problem(options.max_iter, options.tol, options.seed)
            is_alone = not is_fitted_otherwise or options.method.needed_covariates
            if is_alone and not period_of(variable.array, options.circular):
                options.method.check(problem)
        return cls(variable, options, plan, finisher, problem)

    @property
    def period(self) -> float | None:
        """Of values that wrap."""
        return period_of(self.variable.array, self.options.circular)

    @cached_property
    def key(self) -> str:
        """A hash of the data and the settings, but not of the budget, chunks or workers."""
        variable, facts = self.variable, self.problem and self.problem.facts()
        own = [variable.fingerprints(), variable.domain.shape, facts]
        method = self.options.method
        if (problem := self.problem) and (method.needs_memory or method.name == "auto"):
            hashes = {name: fingerprint_of(each) for name, each in problem.covariates.items()}
            own += [hashes, problem.periodic, problem.cycles, problem.sites, self.plan.is_gathered]
        return digest(*own)

    @property
    def label(self) -> str:
        report = self.first_report()
        return report.variable or report.method

    def first_report(self) -> Report:
        """The report as it stands before any fit."""
        variable, options, name = self.variable, self.options, self.variable.array.name
        return Report(
            variable=None if name is None else str(name),
            method=options.method.as_choice()["name"],
            stop_reason="constant" if variable.to_fill else "no_gaps",
            observed=variable.survey.observed,
            filled=variable.to_fill,
            left_empty=variable.gaps - variable.to_fill,
            seed=options.seed,
            interval=options.interval,
            warnings=list(variable.warnings),
            units=str(variable.array.attrs.get("units", "")) or None,
            left_because=list(variable.left_because),
            samples=options.samples,
        )


def _bounds(variable: GappyVariable, options: Options) -> tuple[float, float]:
    """The user's, and on a side that has none, the data's own natural one."""
    (low, high), method = options.bounds, options.method
    is_as_published = method.is_published and (not options.snap or getattr(method, "lam", None))
    if is_as_published or not variable.is_ordered or period_of(variable.array, options.circular):
        return low, high
    least, most = natural_bounds(variable.survey)
    if variable.symbols:  # which are all possible
        first, last = variable.symbols.nearest(np.array([-math.inf, math.inf]))
        least, most = min(least, first), max(most, last)
    has_low, has_high = options.is_bound_given or (False, False)
    return low if has_low or least > high else least, high if has_high or most < low else most


@dataclass(frozen=True)
class Described:
    to_complete: dict[Key, Description]  # those that have gaps or were asked for by name
    complete: dict[Key, GappyVariable]


def examined(
    selected: Selected, plan: Plan, has_company: bool = False
) -> tuple[GappyVariable, Options, Plan, Order]:
    """The variable in the order in which it is fitted, with its covariates, and all to match."""
    given, method = selected.options, selected.options.method
    is_in_memory = plan.is_gathered or isinstance(plan, BlockPlan)
    fully = is_in_memory and not (has_company or method.goes_by_position)
    array, options, order = in_order(selected.array, selected.own_options, fully)
    options = replace(options, calibration=reordered(options.calibration, order.indices))
    if order.is_turned:
        plan = plan_for(array, options, covariates=len(selected.covariates))
    variable = examine(in_chunks(array, plan), options, options.store is not None)
    is_searched = method.name == "auto" and not options.is_fast
    names = list(selected.covariates) if is_searched else method.needed_covariates
    covariates = {
        name: lined_up(selected.covariates[name], given, array.dims, order, bool(array.chunks))
        for name in names
        if name in selected.covariates and variable.is_ordered
    }
    return replace(variable, covariates=covariates), options, plan, order


def describe_all(variables: Sequence[Selected], plans: Sequence[Plan]) -> Described:
    """One that cannot be completed is left with a warning, unless it was named or is the last."""
    found, failures = Described({}, {}), []
    for rules in [each.options for each in variables[:1]]:
        check_periodic((each.array for each in variables), rules.periodic)
        check_named(rules, [each.covariates for each in variables], [e.key[1] for e in variables])
    series = Counter((each.key[0], each.array.dims) for each in variables if each.array.ndim == 1)
    for selected, plan in zip(variables, plans, strict=True):
        name, has_company = selected.array.name, series[selected.key[0], selected.array.dims] > 1
        try:
            with about(name):
                variable, options, plan, order = examined(selected, plan, has_company)
                if (variable.gaps or selected.is_named) and not selected.only_informs:
                    description = Description.of(variable, options, plan, has_company)
                    found.to_complete[selected.key] = replace(description, order=order)
                    continue
        except XtcError as error:
            if selected.is_named or error.__cause__:  # what cannot be read cannot be copied either
                raise
            failures += [error] * (not selected.only_informs)
            continue
        found.complete[selected.key] = variable
        for warning in () if selected.only_informs else variable.warnings:
            warn(f"In {describe(name)}, {warning}")
    if failures and not found.to_complete:
        raise failures[0]
    for failure in failures:
        warn(f"{failure} It is left as it is.")
    return found


def run_key(options: Options, descriptions: Mapping[Key, Description]) -> str:
    """A hash of all that the output depends on."""
    asked = [options.method.as_choice(), options.snap, options.interval, options.bounds]
    keys = [description.key for description in descriptions.values()]
    asked += [options.effort] * options.is_fast + [options.circular] * bool(options.circular)
    asked += [{"samples": options.samples}] * bool(options.samples)
    return digest(asked + options.lifted_sides, keys)
