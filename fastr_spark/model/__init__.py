"""Bases, families, priors, the layout of the weights, and the predictor. NumPy alone."""

from typing import Any

import fastr_spark


def __getattr__(name: str) -> Any:
    # Saved Pipelines name their stage's class as `fastr_spark.model.FaStRModel`.
    if name == "FaStRModel":
        return getattr(fastr_spark, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
