"""A forecast by the filters, which each series runs through. Its modules load numba."""

from fastr_spark.errors import DataError

FILTERS = "filters"
"""The solver that such a model names."""


class TiedRows(DataError):
    """Many rows share their series and their time, which the filters cannot take."""
