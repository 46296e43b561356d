"""How the kernels are compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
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
    """For a function that only kernels call, which is cached as part of them."""
    return cast(_Function, extending.register_jitable(**_OPTIONS)(function))
