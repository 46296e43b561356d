"""Getting the used columns into Parquet, unless they already lie there as they are."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from urllib.parse import unquote, urlparse

import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import Column, DataFrame

from fastr_spark.formula.terms import Variable
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource, arrow_type, column
from fastr_spark.frames.request import Request
from fastr_spark.frames.rows import Rows
from fastr_spark.frames.scan.parts import Scan, footers_of
from fastr_spark.frames.scan.source import CATEGORY, KEY, NUMBER, Layout
from fastr_spark.model.columns import expressions
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.storage.locations import Location

_PLAIN_KINDS = {
    NUMBER: ("integer", "float", "boolean", *TIME_KINDS),
    CATEGORY: ("string", "boolean", "integer"),
}
_MOST_FOOTERS = 5000
# Spark marks files whose dates follow the Julian calendar, or did not yet mark any.
_JULIAN = b"org.apache.spark.legacyDateTime", b"org.apache.spark.legacyINT96"
_VERSION = b"org.apache.spark.version"


def extract(frame: DataFrame, request: Request, folder: Location, slots: int) -> tuple[Rows, Scan]:
    """The same rows for both engines. A computed input is evaluated once."""
    spark, derived = frame.sparkSession, request.formula.derived
    source = SparkSource(frame, request.time_zone, {})
    if any(map(expressions.has_statistics, derived.values())):
        source = _copied(source, request, {}, folder / "unscaled")
    derived = {name: expressions.fitted(each, source) for name, each in derived.items()}
    request = replace(request, formula=replace(request.formula, derived=derived))
    rows = Rows(SparkSource(source.frame, request.time_zone, derived, source.names), request)

    types = {name: arrow_type(rows.source.type_of(name)) for name in request.columns}
    evaluated = [name for name, each in derived.items() if each.function != "number"]
    uses = _computed_uses(rows, with_times=False)
    is_plain = all(types.values()) and not (evaluated or uses or source.names)
    if is_plain and (footers := _own_files(frame, types)):
        layout = Layout(request, rows.kinds, {name: name for name in types}, {}, None, types)
        return rows, Scan(spark, footers, layout, slots)

    # The session may write the Julian calendar, so times go as numbers too.
    computed = {use: f"computed{n}" for n, use in enumerate(_computed_uses(rows, with_times=True))}
    own = {name: f"derived{number}" for number, name in enumerate(evaluated)}
    added = {name: getattr(rows.source, use)(each) for (use, each), name in computed.items()}
    added |= {place: rows.source.raw(name) for name, place in own.items()}
    hashed = None if all(types.values()) else "hash"
    added |= {hashed: rows.hash} if hashed else {}
    copy = _copied(rows.source, request, added, folder / "input")
    read = {copy.names[name]: each for name, each in types.items()} | dict.fromkeys(added)
    layout = Layout(request, rows.kinds, {**copy.names, **own}, computed, hashed, read)
    footers = footers_of([folder / "input" / n for n in (folder / "input").parquet_files()])
    return Rows(copy, request), Scan(spark, footers, layout, slots)


def _computed_uses(rows: Rows, with_times: bool) -> list[tuple[str, Variable]]:
    amounts = rows.request.roles.amounts.values()
    uses = [(NUMBER, each) for each in (*rows.numbers, *map(Variable, amounts))]
    uses += [(CATEGORY, each) for each in rows.categories]
    uses += [(KEY, each) for key in rows.request.formula.keys for each in key]

    def is_plain(use: str, variable: Variable) -> bool:
        kind = rows.kinds[variable.column]
        if variable.helper or (with_times and use == NUMBER and kind in TIME_KINDS):
            return False
        return use == KEY or kind in _PLAIN_KINDS[use]

    return list(dict.fromkeys(each for each in uses if not is_plain(*each)))


def _copied(
    source: SparkSource, request: Request, added: Mapping[str, Column], folder: Location
) -> SparkSource:
    """Under plain names, since Parquet and a user's may not agree."""
    names = {name: f"column{number}" for number, name in enumerate(request.columns)}
    columns = {own: source.raw(name) for name, own in names.items()} | dict(added)
    used = source.frame.select(*(each.alias(name) for name, each in columns.items()))
    copy = files.write(used, folder, compression="none")
    return SparkSource(copy, source.time_zone, source.derived, names)


def _own_files(
    frame: DataFrame, types: Mapping[str, pa.DataType | None]
) -> dict[Location, parquet.FileMetaData]:
    """The frame's files, if they are on a mounted disk and Arrow reads what Spark would."""
    if not files.is_plain_scan(frame.select(*map(column, types))):
        return {}
    with suppress(OSError, pa.ArrowException):
        places = sorted(map(urlparse, frame.inputFiles()))
        paths = [unquote(each.path) for each in places if each.scheme == "file"]
        # A folder's name outranks a file's column.
        shadowed = any(f"/{name.lower()}=" in path.lower() for name in types for path in paths)
        if len(paths) == len(places) <= _MOST_FOOTERS and not shadowed:
            footers = footers_of([Location("file", "", path) for path in paths])
            if all(map(partial(_reads_alike, types), footers.values())):
                return footers
    return {}


def _reads_alike(types: Mapping[str, pa.DataType | None], footer: parquet.FileMetaData) -> bool:
    schema, notes = footer.schema.to_arrow_schema(), footer.metadata or {}
    is_julian = any(each in notes for each in _JULIAN) or notes.get(_VERSION, b"").startswith(b"2.")
    for name, wanted in types.items():
        if schema.names.count(name) != 1:
            return False
        found = schema.field(name).type
        found = found.value_type if pa.types.is_dictionary(found) else found
        if pa.types.is_temporal(wanted) and is_julian:
            return False
        both_instants = pa.types.is_timestamp(found) and pa.types.is_timestamp(wanted)
        if not (
            found == wanted or both_instants or (found, wanted) == (pa.large_string(), pa.string())
        ):
            return False
    return True
