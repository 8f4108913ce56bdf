"""Seeded tensors with known answers."""

import numpy as np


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
