"""pandas columns into the plain form, and levels back into pandas."""

import datetime
from collections.abc import Mapping
from decimal import Decimal

import pandas as pd
import pyarrow as pa

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Expression
from fastr_spark.model.columns.plain import Plain, plain_of
from fastr_spark.model.columns.source import Source

_TIME_TYPES = {
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}


def source_of(frame: pd.DataFrame, time_zone: str, derived: Mapping[str, Expression]) -> Source:
    """Times without a zone are on the clock of `time_zone`, as Spark takes them from pandas."""
    labels = {str(label): label for label in frame.columns}

    def fetch(name: str) -> Plain:
        return _plain(name, frame[labels[name]])

    return Source(list(map(str, frame.columns)), len(frame), fetch, time_zone, derived)


def _plain(name: str, column: pd.Series) -> Plain:
    try:
        return plain_of(_arrow(column))
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} cannot be read: {error}.") from None


def _arrow(column: pd.Series) -> pa.Array:
    try:
        found = pa.array(column, from_pandas=True)
    except OverflowError:  # Python's integers go past 64 bits.
        return pa.array([None if pd.isna(each) else Decimal(each) for each in column])
    if column.dtype == object and pa.types.is_temporal(found.type):
        # Arrow would take a time without a zone as UTC, and cut the hours off one beside a date.
        forms = {
            each.tzinfo is None if isinstance(each, datetime.datetime) else None
            for each in column.dropna()
        }
        if len(forms) > 1:
            raise ValueError("it mixes dates, times with a zone and times without one")
    return found


def to_pandas(column: Plain) -> pd.Series:
    values = column.values
    if column.kind in _TIME_TYPES:
        values = values.cast(_TIME_TYPES[column.kind])
    try:
        return values.to_pandas()
    except pa.ArrowInvalid:  # Before version 2, pandas has no times past 2262.
        return values.to_pandas(timestamp_as_object=True)
