"""The rules by which rows may change a table that is there.

A user's table keeps its columns. An effects table is ours: it gains the columns of a later
release, and an overwrite may change their types.
"""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from fastr_spark.errors import StorageError
from fastr_spark.log import logger
from fastr_spark.tables.columns import Differences, in_columns, would_change
from fastr_spark.tables.target import Change, Target

_OF_SOME_MODELS = ("x3",)
"""Effects columns that a model may lack. Any other that the rows lack is the owner's, and stays."""


def change_of_rows(target: Target, rows: DataFrame, *, overwrites: bool) -> Change:
    """For a user's table. Raises a `StorageError` that says which columns do not fit."""
    rows = target.storable(rows)
    columns = target.columns_to_fit(rows, overwrites=overwrites)
    if columns is None:
        return Change(rows, overwrites)
    found = Differences.between(rows.schema, columns)
    misfits = replace(found, retyped=would_change(rows, found.retyped, takes_text=False))
    if found.lacking and target.takes_fewer_columns(overwrites=overwrites):
        misfits = replace(misfits, lacking=[])
    if misfits:
        raise _refusal(target, misfits, "Change the table's columns, or write to another place.")
    gaps = [field.name for field in found.lacking]
    if gaps:
        logger.warning(
            "The rows have no %s, which %s computes or leaves null.", ", ".join(gaps), target.title
        )
    return Change(in_columns(rows, columns.fields, leave_out=gaps), overwrites)


def change_of_effects(target: Target, rows: DataFrame, *, overwrites: bool) -> Change:
    """For an effects table. Raises a `StorageError` if an append would change a column's type."""
    rows = target.storable(rows)
    columns = target.columns_to_fit(rows, overwrites=overwrites)
    if columns is None:
        return Change(rows, overwrites)
    found = Differences.between(rows.schema, columns)
    has_outdated = any(field.name in _OF_SOME_MODELS for field in found.lacking)
    if overwrites and (found.retyped or has_outdated):
        return _reshaping(rows, columns, found)
    if clashes := would_change(rows, found.retyped, takes_text=True):
        if target.read().isEmpty():  # As `curves` is, after a model without a smooth.
            return _reshaping(rows, columns, found)
        raise _refusal(
            target,
            Differences(extra=[], lacking=[], retyped=clashes),
            "The formula has changed since the earlier fits. Write this one to another place, or "
            "overwrite them.",
        )
    gaps = [field.name for field in found.lacking] if target.fills_gaps else []
    added = [T.StructField(each.name, each.dataType, True, each.metadata) for each in found.extra]
    return Change(in_columns(rows, [*columns, *added], leave_out=gaps), overwrites, added)


def _reshaping(rows: DataFrame, columns: T.StructType, found: Differences) -> Change:
    comments = {field.name.lower(): field.metadata for field in columns}
    ours = [
        T.StructField(
            field.name, field.dataType, True, comments.get(field.name.lower()) or field.metadata
        )
        for field in rows.schema
    ]
    owners = [field for field in found.lacking if field.name not in _OF_SOME_MODELS]
    return Change(in_columns(rows, ours + owners), overwrites=True, reshapes=True)


def _refusal(target: Target, misfits: Differences, cure: str) -> StorageError:
    return StorageError(
        f"The rows do not fit the columns of {target.title}, so nothing was written. "
        f"{misfits} {cure}"
    )
