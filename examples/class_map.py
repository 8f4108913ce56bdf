"""Fill holes in a land-cover map, whose codes are names and not amounts."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtc  # noqa: F401  (adds .dalrtc)

CODES = {"water": 80, "forest": 10, "crops": 40, "town": 50}

rng = np.random.default_rng(0)
suitability = gaussian_filter(rng.standard_normal((len(CODES), 80, 80)), (0, 6, 6))
truth = np.array(list(CODES.values()), np.uint8)[suitability.argmax(axis=0)]
holes = gaussian_filter(rng.standard_normal(truth.shape), 1.5) > 0.12
attrs = {"_FillValue": 0, "flag_values": list(CODES.values()), "flag_meanings": " ".join(CODES)}
gappy = xr.DataArray(np.where(holes, 0, truth), dims=("y", "x"), name="cover", attrs=attrs)

filled = gappy.dalrtc.complete(interval=0.9)  # flag_values declares the classes

print(filled.dalrtc.report)
print(f"Wrong: {100 * np.mean(filled.values[holes] != truth[holes]):.1f}% of the filled cells")
filled.dalrtc.plot().savefig("class-map.png")
