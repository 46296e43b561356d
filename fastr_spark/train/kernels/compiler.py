"""How the kernels are compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    # Kernels allocate nothing, and counting references to arrays is slow to compile and to run.
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
i64 = np.int64
u64 = np.uint64


def compiled(function: _Function) -> _Function:
    """On first use. The result is kept on disk, unless the package runs from a zip file."""
    try:
        kernel = numba.njit(cache=os.path.isfile(__file__), **_OPTIONS)(function)
    except RuntimeError:  # No folder can hold the cache.
        kernel = numba.njit(**_OPTIONS)(function)
    return cast(_Function, kernel)


def inner(function: _Function) -> _Function:
    """For a function that only kernels call. Without a wrapper for Python, it compiles sooner."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))
