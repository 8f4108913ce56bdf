"""The one set of compiler options."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

# Serial and without the GIL: the engines bring the threads. Sums may be reordered, so that they
# vectorise, but full fastmath would compile the NaN tests away.
_compile = partial(numba.njit, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return _compile(function, cache=True)
    except RuntimeError:  # no writable cache directory
        return _compile(function)
