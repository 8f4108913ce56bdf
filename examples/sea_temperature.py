"""Fill clouds in real sea temperatures, with an interval, and draw one month.

The data is OSTIA (Met Office, Open Government Licence), from iris-sample-data.
"""

from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtc  # noqa: F401  (adds .dalrtc)

ostia = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")
truth = ostia.surface_temperature.sel(longitude=slice(250, 290)).isel(time=slice(24))
thickness = gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), (0, 2, 3))
gappy = truth.where(thickness > np.quantile(thickness, 0.3))

filled = gappy.dalrtc.complete(interval=0.9)  # warns that it leaves South America empty

print(filled.dalrtc.report)
print(f"RMSE {float(((filled - truth) ** 2).where(gappy.isnull()).mean()) ** 0.5:.2f} K")
filled.dalrtc.plot(time="2007-06").savefig("sea-temperature.png")
