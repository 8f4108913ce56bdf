"""A choice and a layout, in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

STEPS = {
    "edges": "without wild values at the edges of gaps",
    "sqrt": "on square roots",
    "log": "on logarithms",
    "regression": "after a regression on {covariates}",
    "scale": "with a scale for each {dims}",
    "anomalies": "less a cycle of {period:g} steps",
    "wrap": "wrapping round {dims}",
    "fold": "with {dim} folded every {period} steps",
    "merge": "with {dims} as one",
}


def choice_in_words(choice: Mapping[str, Any]) -> str:
    """Members of a blend that differ only in their settings are told as one."""
    if choice["name"] != "blend":
        return _prepared(choice)
    members, shares = choice["members"], dict[str, float]()
    shared = [
        s for s in members[0].get("prepare", ()) if all(s in m.get("prepare", ()) for m in members)
    ]
    for member in members:
        own = [step for step in member.get("prepare", ()) if step not in shared]
        text = _prepared(member | {"prepare": own})
        weight = (member["weight"] + member.get("deep_weight", member["weight"])) / 2
        shares[text] = shares.get(text, 0) + weight
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    if len(ranked) == 1:
        return ", ".join([*ranked, *map(_step, shared)])
    parts = "; ".join(f"{shares[text]:.0%} {text}" for text in ranked)
    return f"a blend of {parts}" + f"; all {', '.join(map(_step, shared))}" * bool(shared)


def _prepared(choice: Mapping[str, Any]) -> str:
    return ", ".join([_model(choice), *map(_step, choice.get("prepare", ()))])


def _step(step: Mapping[str, Any]) -> str:
    named = {key: _listed(each) if isinstance(each, list) else each for key, each in step.items()}
    return STEPS.get(step["name"], "{name}").format(**named)


def _model(choice: Mapping[str, Any]) -> str:
    name, others = choice["name"], _listed(choice.get("covariates", ()))
    if name == "adaptive":
        return _adaptive(choice)
    if name == "spectral":
        local = "local " * bool(choice.get("window"))
        return f"the data's own {local}texture" + f" and its link to {others}" * bool(others)
    if name == "trees":
        return f"a prediction from {others or 'the other series and the calendar'}"
    if name == "interpolation":
        return f"interpolation along {choice['along']}" if "along" in choice else "the mean"
    return "nearby sites" if name == "neighbours" else str(name)


def _adaptive(choice: Mapping[str, Any]) -> str:
    smoothness = choice.get("smoothness", 0.4)
    if choice.get("noise") == 1:
        return "the mean level of each row and column"
    if smoothness == 1:
        return "smoothness between neighbours"
    return "recurring patterns" + " with smoothness" * bool(smoothness)


def _listed(names: Sequence[Any]) -> str:
    *first, last = [*map(str, names)] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def layout_in_words(layout: Mapping[str, Any]) -> str:
    if layout["kind"] == "whole":
        return f"the whole tensor, because {layout['reason']}"
    count, size = layout["blocks"], "×".join(map(str, layout["core"].values()))
    copied = f", {count - layout['fitted']:,} with nothing to fill" * (count > layout["fitted"])
    coarse = ", on a coarse fit" * layout["coarse"]
    return (
        f"{count:,} block{'s' * (count > 1)} of {size}{copied}{coarse}, because {layout['reason']}"
    )
