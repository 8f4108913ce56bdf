"""Predict missing ratings from a long table of user, item and rating. The data is made up."""

import numpy as np
import pandas as pd

import xtc  # noqa: F401  (adds .dalrtc)

rng = np.random.default_rng(0)
tastes, traits = rng.normal(0, 0.8, (150, 2)), rng.normal(0, 0.8, (2, 100))
scores = 3 + tastes @ traits + rng.normal(0, 0.4, (150, 100))
labels = [f"user {n}" for n in range(150)], [f"film {n}" for n in range(100)]
cells = pd.MultiIndex.from_product(labels, names=["user", "item"])
everything = pd.Series(scores.round().clip(1, 5).ravel(), cells, name="rating")
known = everything.sample(frac=0.25, random_state=0)

# The unrounded estimate ranks items better than whole stars do.
filled = known.to_xarray().dalrtc.complete(alphabet=range(1, 6), snap=False, bounds=(1, 5))

predicted = filled.to_series().drop(known.index)
print(f"RMSE {((predicted - everything).dropna() ** 2).mean() ** 0.5:.2f} stars")
print("For user 0:", ", ".join(predicted["user 0"].nlargest(3).index))
