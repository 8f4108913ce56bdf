"""Seeded tensors with known answers, and what several tests do to a run."""

from unittest import mock

import numpy as np
from scipy.ndimage import gaussian_filter

from xtc.system.progress import Progress


def low_rank(shape, rank=3, seed=0):
    """A sum of `rank` outer products, with unit spread."""
    rng = np.random.default_rng(seed)
    operands = [
        item for n, size in enumerate(shape) for item in (rng.standard_normal((size, rank)), [n, 9])
    ]
    tensor = np.einsum(*operands, range(len(shape)), optimize=True)
    return tensor / tensor.std()


def blocks(symbols=(1, 2, 3, 4, 5), seed=0):
    """A 32×32×18 tensor of constant blocks, so of low rank and on the alphabet."""
    core = np.random.default_rng(seed).choice(np.array(symbols, float), (4, 4, 3))
    return core.repeat(8, axis=0).repeat(8, axis=1).repeat(6, axis=2)


def hide(truth, share=0.4, seed=1):
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, np.nan, truth)


def rmse(filled, truth, gappy):
    return float(np.sqrt(np.mean((np.asarray(filled, float) - truth)[np.isnan(gappy)] ** 2)))


def smooth_field(shape, seed=0):
    """Correlated along every dim, with unit spread."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (1.5, 4, 4))
    return field / field.std()


def blobs(shape, share, seed=2):
    """Cloud-shaped, and new at each index of the first dim."""
    thickness = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0, 3, 3))
    return thickness < np.quantile(thickness, share)


def counts(seed=0):
    """A sum of binary outer products, too many to recover from a fifth of the cells as reals."""
    factors = np.random.default_rng(seed).random((3, 40, 22)) < 0.45
    return np.einsum("ir,jr,kr->ijk", *factors.astype(float))


def ratings(seed=0):
    """From 1 to 5: offsets, tastes of rank 2, and noise."""
    rng = np.random.default_rng(seed)
    offsets = rng.normal(0, 0.4, (200, 1)) + rng.normal(0, 0.4, 300)
    scores = (
        3.3 + offsets + 0.7 * low_rank((200, 300), 2, seed + 1) + rng.normal(0, 0.5, (200, 300))
    )
    return np.clip(np.rint(scores), 1, 5)


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def stopped_at(iteration, action=None):
    """Ctrl-C, or else `action`, the first time that a fit ends that iteration."""
    actions = [action]

    def advance(number, change):
        if number == iteration and actions:
            if not actions.pop():
                raise KeyboardInterrupt
            action()

    return mock.patch.object(Progress, "iterations", return_value=advance)


def stopped_after(share, action=None, stage="filling"):
    """Ctrl-C, or else `action`, once that share of a stage's blocks is finished."""
    actions = [action]

    def blocks(self, label, total):
        counts = []

        def advance(count):
            counts.append(count)
            if label == stage and sum(counts) >= share * total and actions:
                if not actions.pop():
                    raise KeyboardInterrupt
                action()

        return advance

    return mock.patch.object(Progress, "blocks", blocks)


def in_blocks(core=32, halo=16, dims=("y", "x"), **settings):
    """A choice that cuts even a small tensor."""
    lengths = {"core": core, "halo": halo, "factor": 4}
    layout = {name: dict.fromkeys(dims, length) for name, length in lengths.items()}
    return {"name": "adaptive", "iterations": 3, **settings, "blocks": layout}
