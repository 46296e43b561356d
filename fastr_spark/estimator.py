"""Saved Pipelines name their stage's class as `fastr_spark.estimator.FaStR`."""

from fastr_spark.ml.estimator import FaStR

__all__ = ["FaStR"]
