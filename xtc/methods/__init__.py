"""The mathematics, one module a method. Nothing here knows of xarray, Dask or Zarr."""

import json
from collections.abc import Mapping
from typing import Any

from xtc.errors import require_number, unknown_method
from xtc.methods import baselines
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method
from xtc.methods.composite import Auto, Blend, Blocked, InOwnUnits
from xtc.methods.dalrtc import DaLRTC
from xtc.methods.interpolation import Interpolation
from xtc.methods.neighbours import Neighbours
from xtc.methods.preparation import KINDS, Prepared
from xtc.methods.spectral import Spectral
from xtc.methods.trees import Trees

_KINDS: tuple[Any, ...] = (
    Auto,
    Adaptive,
    Spectral,
    DaLRTC,
    *(getattr(baselines, name) for name in baselines.__all__),
)
BY_NAME: dict[str, type[Method]] = {kind.name: kind for kind in _KINDS}
# These are reached through a choice alone.
_CHOSEN: dict[str, Any] = BY_NAME | {kind.name: kind for kind in (Trees, Neighbours, Interpolation)}
_STEPS: dict[str, Any] = {kind.name: kind for kind in KINDS}


def resolve(method: object) -> Method:
    """From a method object, a name, or a report's choice (as a mapping or as JSON)."""
    if isinstance(method, Method):
        return method
    try:
        if isinstance(method, str):
            return _chosen(json.loads(method) if "{" in method else {"name": method})
        if isinstance(method, Mapping):
            return _chosen(method)
    except (KeyError, TypeError, ValueError):
        pass
    raise unknown_method(method)


def _chosen(choice: Mapping[str, Any]) -> Method:
    parameters = dict(choice)
    if (dim := parameters.pop("units", None)) is not None:
        return InOwnUnits(_chosen(parameters), str(dim))
    if (layout := parameters.pop("blocks", None)) is not None:
        return _blocked(_settled(parameters), **layout)
    if steps := [dict(step) for step in parameters.pop("prepare", ())]:
        chain = tuple(_STEPS[step.pop("name")](**step) for step in steps)
        return Prepared(chain, _settled(parameters))
    for part in ("start", "rest"):
        if isinstance(parameters.get(part), Mapping):
            parameters[part] = _settled(parameters[part])
    if (name := parameters.pop("name")) != Blend.name:
        return _CHOSEN[name](**parameters)
    if not (parts := [dict(member) for member in parameters["members"]]):
        raise ValueError("an empty blend")
    deep = _shares(parts, "deep_weight") if "deep_weight" in parts[0] else None
    weights = _shares(parts, "weight")
    return Blend(tuple(zip(weights, map(_settled, parts), strict=True)), deep)


def _settled(choice: Mapping[str, Any]) -> Method:
    if not (method := _chosen(choice)).is_settled:
        raise ValueError("a part of a choice must be settled")
    return method


def _shares(parts: list[dict[str, Any]], key: str) -> tuple[float, ...]:
    """Takes them out of the parts. Shares that are a choice's own stay just as they are."""
    weights = [require_number(key, part.pop(key), zero_allowed=True) for part in parts]
    if not (total := round(sum(weights), 9)):
        raise ValueError("no member has a weight")
    return tuple(weight / total for weight in weights)


def _blocked(
    method: Method, core: Any, halo: Any = (), factor: Any = (), coarse: Any = None
) -> Blocked:
    if not isinstance(coarse := coarse and _chosen(coarse), Blocked | None):
        raise ValueError("a coarse copy is filled in blocks too")
    return Blocked(method, core, halo, factor, coarse)
