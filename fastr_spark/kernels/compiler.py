"""How the kernels are compiled, and kept between runs."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numba.core import caching

from fastr_spark.disks import local_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_FIXED_TIME = 1_600_000_000  # Zip files refuse times before 1980.
CHECKS_BOUNDS = bool(vars(numba.config)["BOUNDSCHECK"])
"""Set by `NUMBA_BOUNDSCHECK=1`."""

i64 = np.int64
u64 = np.uint64


@cache
def _kept_sources() -> Path | None:
    """A copy of this package's sources, in a folder that is named for their content.

    numba keeps a kernel beside its own source file, until that file changes. So it would miss a
    change in a function that the kernel calls, and keep nothing of a package in a zip file.
    The copy lies outside the package if it can, since each job may unpack that to a new path.
    """
    files = sorted(resources.files(__package__).iterdir(), key=lambda each: each.name)
    sources = {each.name: each.read_bytes() for each in files if each.name.endswith(".py")}
    name = "kernels-" + hashlib.sha256(b"".join(sources.values())).hexdigest()[:16]
    if CHECKS_BOUNDS:  # numba would take the unchecked ones from its cache.
        name += "-checked"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fastr_spark"
    # On YARN neither of the first two may be written. Spark's folder lasts as long as the executor.
    homes = [user, Path(__file__).parent / "__pycache__"]
    if "SPARK_LOCAL_DIRS" in os.environ:
        homes.append(Path(local_folder()) / "fastr_spark")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        homes.insert(0, Path(chosen) / "fastr_spark")
    for home in homes:
        with suppress(OSError):
            (home / name).mkdir(parents=True, exist_ok=True)
            for file, text in sources.items():
                _write_once(home / name / f"{file}.txt", text)
            return home / name
    return None


def _write_once(file: Path, text: bytes) -> None:
    """Whole, and with a fixed time, so that workers who write it at once agree on both."""
    if not file.exists() or file.stat().st_size != len(text):
        draft = file.with_name(uuid.uuid4().hex)
        draft.write_bytes(text)
        os.utime(draft, (_FIXED_TIME, _FIXED_TIME))
        draft.replace(file)


class _ForgivingCache(caching.FunctionCache):
    """A damaged file or a full disk costs a compilation, and never the fit."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A cut or garbled pickle can raise nearly anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def compiled(function: _Function, **changes: Any) -> _Function:
    """On first use, unless an earlier run has left it on disk."""
    folder, code = _kept_sources(), function.__code__
    is_kept = folder and (copy := folder / f"{os.path.basename(code.co_filename)}.txt").exists()
    if is_kept:
        function.__code__ = code.replace(co_filename=str(copy))
    kernel: Any = numba.njit(**_OPTIONS | changes)(function)
    if is_kept:
        with suppress(RuntimeError):  # No folder can hold the cache.
            kernel._cache = _ForgivingCache(function)  # What `cache=True` does.
    return cast(_Function, kernel)


def compiled_in_order(function: _Function) -> _Function:
    """For short sums. Free to reorder them, LLVM would make slow vector code of each."""
    return compiled(function, fastmath={"contract", "nsz"})


def inner(function: _Function) -> _Function:
    """For a function that only kernels call, which is kept as part of them."""
    return cast(_Function, extending.register_jitable(**_OPTIONS)(function))
