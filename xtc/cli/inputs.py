"""From a command's flags to its input, its variables and its options."""

import os
from collections.abc import Hashable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import xarray as xr

from xtc.errors import XtcError
from xtc.io import formats
from xtc.io.formats import Reading, Source
from xtc.kernels.symbols import Lattice
from xtc.labels.alphabet import Alphabet
from xtc.labels.choosing import candidates, named
from xtc.labels.gaps import mask_name, name_in
from xtc.labels.report import qualified
from xtc.pipeline.options import Options


def read(location: str, flags: SimpleNamespace) -> Source:
    given = {item.name: getattr(flags, item.name, None) for item in fields(Reading)}
    given["dims"] = [name for names in given["dims"] or () for name in names.split(",")]
    given["values"] = _asked_for(flags)
    return formats.read(location, Reading(**given))  # type: ignore[arg-type]


def _asked_for(flags: SimpleNamespace) -> list[str]:
    one = getattr(flags, "variable", None)
    return getattr(flags, "variables", None) or ([one] if one else [])


def chosen(source: Source, flags: SimpleNamespace) -> dict[str, Any]:
    """For each group to work on, its variables by name, or None for those that have gaps."""
    if values := source.details.get("values"):
        asked = [name.strip().casefold() for name in _asked_for(flags)]
        names = [name for name in values if name.casefold() in asked]
        return {"": names or (values if len(values) == 1 else None)}
    groups, asked = source.groups, _asked_for(flags)
    if len(groups) == 1:
        return {path: named(dataset, asked) or None for path, dataset in groups.items()}
    if not asked:
        is_deep = any(array.ndim > 1 for group in groups.values() for array in group.values())
        usable = [
            path
            for path in groups
            if any(a.ndim > is_deep and a.dtype.kind in "biuf" for a in groups[path].values())
        ]
        return dict.fromkeys(usable or [""])
    every = {qualified(path, name): (path, name) for path in groups for name in groups[path]}
    found: dict[str, list[Hashable]] = {}
    for word in asked:
        matches = [pair for full, pair in every.items() if word.strip("/") in (full, pair[1])]
        if not matches:
            raise XtcError(
                f"There is no data variable {word!r}. Choose from {', '.join(map(repr, every))}."
            )
        for path, name in matches:
            found.setdefault(path, []).append(name)
    return found


def listed(source: Source, names: dict[str, Any], options: Options) -> list[tuple[str, Hashable]]:
    return [
        (path, name)
        for path, given in names.items()
        for name in given or candidates(source.groups[path], options, quietly=True)
    ]


def keywords(source: Source, flags: SimpleNamespace) -> Any:
    """Those of `complete` that the command has flags for."""
    found = {
        item.name: getattr(flags, item.name)
        for item in fields(Options)
        if hasattr(flags, item.name)
    }
    for role in found.keys() & {"mask", "domain"}:
        found[role] = _mask(found[role], role, source)
    if "alphabet" in found:
        found["alphabet"] = _alphabet(flags.alphabet, flags.classes)
    if names := _names(found.pop("covariates", None)):
        found["covariates"] = {"none": None, "auto": "auto"}.get(",".join(names), names)
    if names := _names(found.pop("periodic", None)):
        found["periodic"] = () if names == ("none",) else names
    if getattr(flags, "max_gap", None):
        dim, _, length = flags.max_gap.rpartition("=")
        length = int(length) if length.isdigit() else length
        found["max_gap"] = {dim: length} if dim else length
    if hasattr(flags, "least"):
        is_given = flags.least is not None or flags.most is not None
        found["bounds"] = (flags.least, flags.most) if is_given else None
    found["missing"] = found.get("missing") or None
    return found


def _names(words: list[str] | None) -> tuple[str, ...]:
    """From a flag that is repeated, or that lists them with commas."""
    return tuple(name.strip() for word in words or () for name in word.split(","))


def _alphabet(text: str, is_classes: bool) -> Any:
    if text in ("auto", "none"):
        return "classes" if is_classes else None if text == "none" else text
    try:
        if ":" not in text:
            return Alphabet([float(word) for word in text.split(",")], ordered=not is_classes)
        first, last, step = map(float, text.split(":") + ["1"] * (text.count(":") == 1))
        if step > 0 and last >= first:
            size = int((last - first) / step + 1e-9) + 1
            return Alphabet(Lattice(first, step, size), ordered=not is_classes)
    except (OverflowError, ValueError):
        pass
    raise XtcError(f"--alphabet {text} is not valid. Give values as in 1,2,5 or 1:5 or 0:1:0.1.")


def _mask(text: str | None, role: str, source: Source) -> Any:
    """A name stays one. A file's white, opaque or nonzero cells are True."""
    name = name_in(text, role)
    if (
        text is None
        or name is None
        or any(name in group.variables for group in source.groups.values())
    ):
        return text
    is_negated = text.startswith("~") and not text.startswith("~/")
    if not os.path.exists(os.path.expanduser(path := text[is_negated:])):
        if os.path.splitext(path)[1][1:].isalpha():
            raise XtcError(f"the {role} {path} does not exist. Check the path.")
        return text
    mask = only_variable(path)
    alpha = mask.coords.get(mask_name(mask.name)) if mask.name == "image" else None
    encoding = mask.encoding
    if alpha is not None and not alpha.all():
        mask = alpha
    elif mask.name == "image":  # a painted mask has grey edges
        mask = mask.max("band") if "band" in mask.dims else mask
        mask = mask > (float(mask.max()) / 2)
    else:
        mask = mask.fillna(0) != 0
    mask = (~mask if is_negated else mask).reset_coords(drop=True)
    mask.encoding = {"source": encoding.get("source", path)}
    sizes = {dim: n for group in source.groups.values() for dim, n in group.sizes.items()}
    if any(sizes.get(dim) != n for dim, n in mask.sizes.items()):
        for array in (array for group in source.groups.values() for array in group.values()):
            for dims in (array.dims[-mask.ndim :], array.dims[: mask.ndim]):
                if tuple(array.sizes[dim] for dim in dims) == mask.shape:
                    return xr.DataArray(xr.Variable(dims, mask.data, encoding=mask.encoding))
    return mask


def only_variable(location: str) -> xr.DataArray:
    dataset = formats.read(location, Reading()).groups[""]
    arrays = [array for array in dataset.data_vars.values() if array.ndim]
    if len(arrays) != 1:
        raise XtcError(f"{location} holds {len(arrays)} variables. Give a file with one mask.")
    return arrays[0]
