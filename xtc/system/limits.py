"""The most memory that this process may take, whoever set the limit."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# By controller, which version 2 leaves unnamed: its folder, and the files that hold its limits.
CGROUPS = {
    "": ("", ("memory.max", "memory.high")),
    "memory": ("memory", ("memory.limit_in_bytes",)),
}


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the least of the machine's memory, RLIMIT_RSS and every enclosing control group.

    distributed has a figure like it, but is slow to import and misses a nested group, where SLURM
    puts a job's limit.
    """
    return min(
        psutil.virtual_memory().total, *_resource_limits(), *_cgroup_limits(root), sys.maxsize
    )


def _resource_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    return [limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0]


def _cgroup_limits(root: Path) -> Iterator[int]:
    groups = dict.fromkeys(CGROUPS, "/")  # a container sees its own group as the top one
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= {name: path for name in controllers.split(",") if name in CGROUPS}
    for controller, path in groups.items():
        folder, files = CGROUPS[controller]
        for group in (Path(path), *Path(path).parents):
            for name in files:
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield int(
                        (
                            root / "sys/fs/cgroup" / folder / group.relative_to("/") / name
                        ).read_text()
                    )
