"""The one set of compiler options."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Serial and without the GIL: the engines bring the threads. Sums may be reordered, so that they
# vectorise, but full fastmath would compile the NaN tests away.
_compile = partial(numba.njit, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


class _Cache(FunctionCache):
    """A cache that cannot be read or written, as on a full disk, costs only the compiling."""

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError, EOFError, UnpicklingError):
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(*args)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Any = _compile(function)
    with suppress(RuntimeError):  # no directory to cache in
        compiled._cache = _Cache(function)  # noqa: SLF001  (numba has no option for it)
    return compiled
