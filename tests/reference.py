"""The paper's Algorithm 1 in plain float64 NumPy. It shares no code with xtc."""

import numpy as np


def threshold_unfolding(tensor, mode, tau):
    moved = np.moveaxis(tensor, mode, 0)
    u, s, vt = np.linalg.svd(moved.reshape(len(moved), -1), full_matrices=False)
    return np.moveaxis(((u * np.maximum(s - tau, 0)) @ vt).reshape(moved.shape), 0, mode)


def alphabet_sums(cells, alphabet, alpha):
    beta2 = alpha / ((cells[:, None] - alphabet) ** 2 + alpha) ** 2
    return beta2.sum(axis=1), beta2 @ alphabet


def dalrtc(gappy, lam, max_iter, alphabet=None, zeta=0.5, alpha=0.01, weights=None, tol=0.0):
    """Returns the completed tensor and the number of iterations run."""
    data = np.asarray(gappy, np.float64)
    gaps = np.isnan(data)
    weights = weights or [1 / data.ndim] * data.ndim
    x = before = np.where(gaps, np.nanmean(data), data)
    for t in range(1, max_iter + 1):
        ahead = x + (t - 1) / (t + 2) * (x - before)
        y = np.where(gaps, ahead, data)
        if alphabet is not None:
            big_b, b = alphabet_sums(x[gaps], np.asarray(alphabet, np.float64), alpha)
            y[gaps] -= 2 * zeta * (big_b * ahead[gaps] - b) / big_b.max()
        before, x = x, sum(w * threshold_unfolding(y, n, w * lam) for n, w in enumerate(weights))
        if np.linalg.norm(x - before) / np.linalg.norm(before) < tol:
            break
    return np.where(gaps, x, data), t
