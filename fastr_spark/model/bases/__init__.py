"""Bases, one kind a file. A file in this folder is found without being listed anywhere."""

import pkgutil
from importlib import import_module

from fastr_spark.model.bases.base import Basis, Spline
from fastr_spark.model.bases.parametric import Constant, Contrasts, Indicators, Linear
from fastr_spark.model.bases.tensor import Multiplied, Tensor

__all__ = [
    "BASES",
    "SPLINES",
    "Basis",
    "Constant",
    "Contrasts",
    "Indicators",
    "Linear",
    "Multiplied",
    "Spline",
    "Tensor",
]

BASES: set[type[Basis]] = {
    kind
    for file in pkgutil.iter_modules(__path__)
    for kind in vars(import_module(f"{__name__}.{file.name}")).values()
    if isinstance(kind, type) and issubclass(kind, Basis) and "stored" in vars(kind)
}
SPLINES: dict[str, type[Spline]] = {
    kind.code: kind
    for kind in sorted(BASES, key=str)
    if issubclass(kind, Spline) and "code" in vars(kind)
}
