"""Restore a photograph from 40% of its values."""

import numpy as np
import skimage.data

import xtc

photo = skimage.data.astronaut()[:256:2, 96:352:2]
damaged = np.ma.masked_array(photo, np.random.default_rng(0).random(photo.shape) < 0.6)

restored = xtc.complete(damaged)

error = (restored.data.astype(float) - photo)[damaged.mask]
print(f"RMSE {np.sqrt(np.mean(error**2)):.1f} grey levels, as {restored.dtype}")
