"""The mathematics, one file a method. Nothing here knows of xarray, Dask or Zarr."""

from collections.abc import Callable

from xtc.errors import XtcError
from xtc.methods.base import Method
from xtc.methods.dalrtc import DaLRTC

BY_NAME: dict[str, Callable[[], Method]] = {"auto": DaLRTC, "dalrtc": DaLRTC}


def resolve(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in BY_NAME:
        return BY_NAME[method]()
    raise XtcError(
        f"method={method!r} is not known. Use one of {', '.join(BY_NAME)}, "
        "or a method object such as xtc.DaLRTC(lam=65)."
    )
