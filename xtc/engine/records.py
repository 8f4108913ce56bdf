"""Solver states and outcomes as bytes: JSON and NumPy arrays in a zip file, and no pickle."""

import io
import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from xtc.engine.tensors import Tensor
from xtc.errors import XtcError

VERSION = 1

T = TypeVar("T")

_KINDS: dict[str, type] = {}


def recorded(name: str) -> Callable[[type[T]], type[T]]:
    """Lets a dataclass into checkpoints. Its name and fields are then part of their format."""

    def register(kind: type[T]) -> type[T]:
        _KINDS[name] = kind
        return kind

    return register


def _no_tensors(_: Any) -> Any:
    raise TypeError("only a Checkpoint holds tensors")


def dumps(value: Any, describe: Callable[[Tensor], Any] = _no_tensors) -> bytes:
    """`describe` gives the JSON that stands for a tensor."""
    names = {kind: name for name, kind in _KINDS.items()}
    arrays: dict[str, Any] = {}

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            arrays[key := f"array{len(arrays)}"] = item
            return {"array": key}
        if isinstance(item, Tensor):
            return {"tensor": describe(item)}
        if isinstance(item, list):
            return list(map(plain, item))
        if isinstance(item, tuple):
            return {"tuple": plain(list(item))}
        if isinstance(item, dict):
            return {"dict": [plain(list(pair)) for pair in item.items()]}
        if type(item) in names:
            return {names[type(item)]: {f.name: plain(getattr(item, f.name)) for f in fields(item)}}
        return item

    text = json.dumps({"version": VERSION, "value": plain(value)})
    np.savez(file := io.BytesIO(), record=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def loads(content: bytes, restore: Callable[[Any], Tensor] = _no_tensors) -> Any:
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    record = json.loads(arrays["record"].tobytes())
    if record["version"] > VERSION:
        raise XtcError(f"its checkpoint has format {record['version']}. Upgrade xtc to resume it.")

    def built(item: Any) -> Any:
        if isinstance(item, list):
            return list(map(built, item))
        if not isinstance(item, dict):
            return item
        [(kind, content)] = item.items()
        if kind in _KINDS:
            return _KINDS[kind](**{name: built(part) for name, part in content.items()})
        if kind == "array":
            return arrays[content][()]
        if kind == "tensor":
            return restore(content)
        return {"tuple": tuple, "dict": dict}[kind](built(content))

    return built(record["value"])
