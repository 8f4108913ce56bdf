"""The mathematics, one module a method. Nothing here knows of xarray, Dask or Zarr."""

import json
from collections.abc import Mapping
from typing import Any

from xtc.errors import require_number, unknown_method
from xtc.methods import baselines
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Iterative, Method
from xtc.methods.composite import Auto, Blend, Blocked
from xtc.methods.dalrtc import DaLRTC

_KINDS: tuple[Any, ...] = (
    Auto,
    Adaptive,
    DaLRTC,
    *(getattr(baselines, name) for name in baselines.__all__),
)
BY_NAME: dict[str, type[Method]] = {kind.name: kind for kind in _KINDS}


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
    if (layout := parameters.pop("blocks", None)) is not None:
        return _blocked(_chosen(parameters), **layout)
    name = parameters.pop("name")
    if name != Blend.name:
        return BY_NAME[name](**parameters)
    parts = [dict(member) for member in parameters["members"]]
    weights = [require_number("weight", part.pop("weight")) for part in parts]
    members = [member for member in map(_chosen, parts) if isinstance(member, Iterative)]
    if not members:
        raise ValueError("an empty blend")
    return Blend(tuple(zip([weight / sum(weights) for weight in weights], members, strict=True)))


def _blocked(
    method: Method, core: Any, halo: Any = (), factor: Any = (), coarse: Any = None
) -> Blocked:
    coarse = coarse and _chosen(coarse)
    if not isinstance(method, Iterative | Blend) or not isinstance(coarse, Blocked | None):
        raise ValueError("blocks take a settled method")
    return Blocked(method, core, halo, factor, coarse)
