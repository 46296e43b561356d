"""Whether rows fit the columns of a table that is there, and the rows as that table takes them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.frames.columns import column
from fastr_spark.tables.names import literal, quoted

_TIMES = (T.DateType, T.TimestampType, T.TimestampNTZType)


@dataclass(frozen=True)
class Differences:
    """Names are matched whatever their case, as Spark matches them."""

    extra: list[T.StructField]
    """The rows have these columns, and the table does not."""
    lacking: list[T.StructField]
    """The table has these, and the rows do not."""
    retyped: list[tuple[T.StructField, T.StructField]]
    """The rows' column and the table's, where their types differ."""

    @classmethod
    def between(cls, rows: T.StructType, table: T.StructType) -> "Differences":
        ours, theirs = _by_name(rows), _by_name(table)
        shared = [(field, theirs[name]) for name, field in ours.items() if name in theirs]
        return cls(
            extra=[field for name, field in ours.items() if name not in theirs],
            lacking=[field for name, field in theirs.items() if name not in ours],
            retyped=[(own, other) for own, other in shared if not _same_type(own, other)],
        )

    def __bool__(self) -> bool:
        return bool(self.extra or self.lacking or self.retyped)

    def __str__(self) -> str:
        sentences = [f"It has no column {_listed(self.extra)}."] if self.extra else []
        sentences += [f"The rows lack its column {_listed(self.lacking)}."] if self.lacking else []
        sentences += [
            f"Its column {other.name!r} is {_type(other)}, and cannot hold the rows' {_type(own)}."
            for own, other in self.retyped
        ]
        return " ".join(sentences)


def would_change(
    rows: DataFrame, retyped: Sequence[tuple[T.StructField, T.StructField]], *, takes_text: bool
) -> list[tuple[T.StructField, T.StructField]]:
    """Those of the pairs in which the table's type would change some value of the rows.

    It costs a pass over the rows, unless the types alone tell. With `takes_text`, a column of
    text may hold numbers and times.
    """
    doubtful = [pair for pair in retyped if not _always_fits(*pair, takes_text=takes_text)]
    if not doubtful:
        return []
    changes = rows.agg(*(F.max(_is_changed(*pair)) for pair in doubtful)).collect()[0]
    return [pair for pair, is_changed in zip(doubtful, changes, strict=True) if is_changed]


def in_columns(
    rows: DataFrame, fields: Sequence[T.StructField], *, leave_out: Collection[str] = ()
) -> DataFrame:
    """The rows with the names, order, types and comments of `fields`, and nulls in their gaps."""
    ours, columns = _by_name(rows.schema), []
    for field in fields:
        if field.name in leave_out:
            continue
        own = ours.get(field.name.lower())
        if own and _same_type(own, field):
            value = column(own.name)
        elif own and (_is_convertible(own, field) or _is_spelt_out(own, field)):
            value = column(own.name).cast(field.dataType)
        else:  # The rows have no such column, or only nulls in it.
            value = F.lit(None).cast(field.dataType)
        comment = {key: text for key, text in field.metadata.items() if key == "comment"}
        columns.append(value.alias(field.name, metadata=comment))
    return rows.select(*columns)


def definitions(fields: Sequence[T.StructField]) -> str:
    """The columns as SQL defines them."""

    def defined(field: T.StructField) -> str:
        comment = field.metadata.get("comment")
        ending = f" COMMENT {literal(comment)}" if comment else ""
        return f"{quoted(field.name)} {_type(field)}{ending}"

    return ", ".join(map(defined, fields))


def _by_name(schema: T.StructType) -> dict[str, T.StructField]:
    return {field.name.lower(): field for field in schema}


def _type(field: T.StructField) -> str:
    return field.dataType.simpleString()


def _listed(fields: Sequence[T.StructField]) -> str:
    return ", ".join(repr(field.name) for field in fields)


def _both(kinds: type | tuple[type, ...], *fields: T.StructField) -> bool:
    return all(isinstance(field.dataType, kinds) for field in fields)


def _same_type(own: T.StructField, other: T.StructField) -> bool:
    """Whatever may be null in it, and whatever the collation of text."""
    return _type(own).lower() == _type(other).lower() or _both(T.StringType, own, other)


def _is_convertible(own: T.StructField, other: T.StructField) -> bool:
    return _both(T.NumericType, own, other) or _both(_TIMES, own, other)


def _is_spelt_out(own: T.StructField, other: T.StructField) -> bool:
    return _both(T.StringType, other) and _both((T.NumericType, *_TIMES), own)


def _always_fits(own: T.StructField, other: T.StructField, *, takes_text: bool) -> bool:
    # Whoever declares a float has chosen its precision.
    are_floats = _both((T.FloatType, T.DoubleType), own, other)
    return are_floats or (takes_text and _is_spelt_out(own, other))


def _is_changed(own: T.StructField, other: T.StructField) -> Column:
    if not _is_convertible(own, other):
        return column(own.name).isNotNull()
    name = quoted(own.name)
    return ~F.expr(f"try_cast(try_cast({name} AS {_type(other)}) AS {_type(own)}) <=> {name}")
