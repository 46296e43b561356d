"""Spark writes the used columns to Parquet, once. Arrow reads only that copy."""

from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import Column, DataFrame

from fastr_spark.formula.terms import Variable
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource, arrow_type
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
    # The session may write the Julian calendar, so times go as numbers too.
    computed = {use: f"computed{n}" for n, use in enumerate(_computed_uses(rows))}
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


def _computed_uses(rows: Rows) -> list[tuple[str, Variable]]:
    amounts = rows.request.roles.amounts.values()
    uses = [(NUMBER, each) for each in (*rows.numbers, *map(Variable, amounts))]
    uses += [(CATEGORY, each) for each in rows.categories]
    uses += [(KEY, each) for key in rows.request.formula.keys for each in key]

    def is_plain(use: str, variable: Variable) -> bool:
        kind = rows.kinds[variable.column]
        if variable.helper or (use == NUMBER and kind in TIME_KINDS):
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
