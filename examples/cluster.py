"""Complete a chunked tensor on two worker processes."""

import numpy as np
import xarray as xr
from distributed import Client

import xtc  # noqa: F401  (adds .dalrtc)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    factors = (rng.standard_normal((length, 3)) for length in (40, 80, 80))
    truth = xr.DataArray(
        np.einsum("tr,yr,xr->tyx", *factors), dims=("time", "y", "x"), name="field"
    )
    gappy = truth.where(rng.random(truth.shape) < 0.5).chunk(time=10)

    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        filled = gappy.dalrtc.complete(method="dalrtc")
        print(filled.dalrtc.report)
        print(f"RMSE {float(((filled - truth) ** 2).where(gappy.isnull()).mean()) ** 0.5:.4f}")
