"""The small files beside an image that say where it lies and how it looks."""

from pathlib import Path


def own_sidecars(path: Path) -> list[Path]:
    """The names that can describe this image and no other kind, whether or not they exist."""
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".png", ".jpg", ".jpeg"):
        return []
    worlds = f".{suffix[1]}{suffix[-1]}w", f"{suffix}w"
    appended = (path.with_name(path.name + end) for end in (".aux.xml", ".ovr", ".msk"))
    return [*(path.with_suffix(end) for end in worlds), *appended]


def has_sidecars(path: Path) -> bool:
    names = *own_sidecars(path), path.with_suffix(".wld")
    return any(name.exists() or name.with_suffix(name.suffix.upper()).exists() for name in names)
