"""A variable's samples, drawn lazily from what its fit has left for them."""

import zlib
from collections.abc import Mapping
from typing import Any

import dask.array as da

from xtc.labels import blocks
from xtc.pipeline.describe import Description
from xtc.tuning.goal import Estimation


def with_samples(
    arrays: Mapping[str, Any], description: Description, found: Estimation
) -> Mapping[str, Any]:
    """The result's arrays, with the samples in place of their basis."""
    options, finisher = description.options, description.finisher
    if not options.samples:
        return arrays
    assert found.draws
    filled: da.Array = blocks.lazy(arrays["filled"])
    basis = [blocks.like(arrays[role], filled) for role in finisher.basis]
    # With the name, so that two variables' errors do not go together.
    key = options.seed, zlib.crc32(str(description.variable.array.name).encode())
    kept = {role: each for role, each in arrays.items() if role not in finisher.basis}
    return kept | {"samples": finisher.samples(filled, found.draws(options, key, basis))}
