"""The effects tables. Whatever has a row for each level is computed on the executors."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, key_text
from fastr_spark.frames import files
from fastr_spark.frames.columns import number_array, string_array
from fastr_spark.frames.plain import from_number
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import COVARIANCES, WEIGHTS, id_columns
from fastr_spark.model.layout import Block, Effect, Side
from fastr_spark.model.memory import SITUATIONS
from fastr_spark.model.parts import recollection_of
from fastr_spark.reporting.curve_summary import QUANTILES, summary_of_levels
from fastr_spark.reporting.curve_summary import SCHEMA as SUMMARY_SCHEMA
from fastr_spark.reporting.curves import Axis, Grid, band, coefficients
from fastr_spark.reporting.difference import difference
from fastr_spark.reporting.direct_files import write_directly
from fastr_spark.reporting.elasticities import elasticities
from fastr_spark.reporting.level_names import with_parts
from fastr_spark.reporting.level_rows import IN_RANGE, POINT, LevelRows, curve_cells, ranges_in
from fastr_spark.reporting.pair_curves import pair_curves
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.storage.cells import unpack_column
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.tables.names import EFFECTS_TABLES, ELASTICITIES, FACTOR_CURVES, FITS, USUAL_TABLES
from fastr_spark.tables.runs import RUN_ID
from fastr_spark.tables.target import Content

_TERM = "parameter string, term string"
_LEVEL = "level string, level_parts array<string>"
_POINT = "{axes}, x_value double"
_SCHEMAS = {
    "terms": f"{_TERM}, edf double, lam double, penalties map<string,double>, "
    "sd double, variance double",
    "coefficients": f"{_TERM}, name string, estimate double, se double",
    "levels": f"{_TERM}, {_LEVEL}, n double, estimate double, se double",
    "curves": f"{_TERM}, {_LEVEL}, {_POINT}, estimate double, se double, "
    "lower double, upper double",
    "curve_summary": f"{_TERM}, {_POINT}, mean double, sd double, "
    + ", ".join(f"{q} double" for q in QUANTILES),
    "factors": f"{_TERM}, key string, level string, n double, values array<double>, "
    "curves array<array<double>>",
    FACTOR_CURVES: f"{_TERM}, key string, level string, dimension int, {_POINT}, estimate double",
    ELASTICITIES: f"term string, {_LEVEL}, category string, measure string, n double, "
    "estimate double, se double, lower double, upper double",
    "history": "iteration int, train_loss double, validation_loss double, "
    "seconds double, rows_per_second double",
    FITS: "formula string, rows long, loss double, converged boolean, warnings array<string>",
}
_SPARK_TYPES = {"number": "double", "region": "string"}


def chosen_tables(names: str | Sequence[str] | None) -> list[str]:
    """Those that a user names, in their usual order. None stands for the usual ones."""
    wanted = USUAL_TABLES if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in EFFECTS_TABLES:
            raise FaStRError(
                f"There is no effects table {name!r}. {suggestion(name, EFFECTS_TABLES)}"
            )
    if not wanted:
        raise FaStRError(f"tables must name at least one of {', '.join(EFFECTS_TABLES)}.")
    return [name for name in EFFECTS_TABLES if name in wanted]


class EffectsTables(dict[str, DataFrame]):
    """It lists the usual tables, and makes another when that is asked for by name."""

    def __init__(self, make: Callable[[Sequence[str]], Mapping[str, Content]]) -> None:
        super().__init__({name: each.rows for name, each in make(USUAL_TABLES).items()})
        self._make = make

    def __missing__(self, name: str) -> DataFrame:
        if name not in EFFECTS_TABLES:
            raise KeyError(name)
        return self._make([name])[name].rows


class Effects:
    def __init__(self, fitted: Fitted, spark: SparkSession, run_id: str | None = None) -> None:
        self.fitted, self.spark, self.spec = fitted, spark, fitted.spec
        self.run_id = run_id
        self.grids = {
            effect: Grid(self.spec, effect) for effect in self.spec.effects if effect.term.penalised
        }
        # Only a model with a smooth of three variables has a column for the third.
        most = max((len(grid.axes) for grid in self.grids.values()), default=0)
        names = ("x", "x2", "x3")[: max(most, 2)]
        self.axis_types = {name: self._axis_type(number) for number, name in enumerate(names)}

    def _axis_type(self, number: int) -> str:
        """The axes' own type if they agree, and text if the model mixes, say, dates and numbers.

        A forecast's covariates have no say, since earlier releases' tables had no curve of them.
        """
        grids = [g for g in self.grids.values() if len(g.axes) > number and not g.slopes()]
        kinds = {grid.axes[number].kind for grid in grids}
        types = {_SPARK_TYPES.get(kind, kind) for kind in kinds} or {"double"}
        return types.pop() if len(types) == 1 else "string"

    def tables(
        self, names: Sequence[str], further_levels: Sequence[DataFrame]
    ) -> dict[str, Content]:
        """`further_levels` has more rows for the table `levels`."""
        return {name: self._content(name, *self._parts(name, further_levels)) for name in names}

    def _parts(
        self, name: str, further_levels: Sequence[DataFrame]
    ) -> tuple[list[DataFrame], list[LevelRows]]:
        """A table's rows: those that a level table gives come second."""
        grids = self.grids.values()
        linear = [grid for grid in grids if not grid.effect.term.factorized]
        if name == "levels":
            slopes = [each for g in linear if g.effect.term.keys for each in g.slopes()]
            plain = [g for g in linear if not g.axes]
            return list(further_levels), [self._of_levels(g) for g in (*plain, *slopes)]
        if name == "curves":
            shared = [self._curves(g) for g in linear if g.axes and not g.effect.term.keys]
            return shared, [self._of_levels(g) for g in linear if g.axes and g.effect.term.keys]
        if name == "curve_summary":
            return [self.curve_summary(g) for g in grids if g.axes and g.effect.term.keys], []
        if name == "factors":
            return [], [
                self._factors(g, side) for g in grids if g not in linear for side in g.sides
            ]
        if name == ELASTICITIES:
            return elasticities(self.spark, self.fitted), []
        if name == FACTOR_CURVES:
            varying = [g for g in grids if g not in linear and g.axes]
            return [], [self._factor_curves(g, side) for g in varying for side in g.sides]
        return [self._local(self._small_tables[name], _SCHEMAS[name])], []

    def _content(self, name: str, rest: list[DataFrame], of_levels: list[LevelRows]) -> Content:
        def write_parquet(folder: Location) -> bool:
            def in_columns(rows: DataFrame) -> DataFrame:
                return self._table(name, [rows])

            return write_directly(self._table(name, rest), of_levels, in_columns, folder)

        rows = self._table(name, [*rest, *(each.frame() for each in of_levels)])
        return Content(rows, write_parquet if of_levels else None)

    @cached_property
    def _small_tables(self) -> dict[str, list[tuple[Any, ...]]]:
        estimates, info = self.fitted.estimates, self.fitted.info
        terms: list[tuple[Any, ...]] = []
        for effect in self.spec.effects:
            term, found = effect.term, estimates.terms[effect.term.label]
            first = next(iter(found.lam.values()), None)
            terms.append(
                (term.parameter, term.name, found.edf, first, found.lam, found.sd, found.variance)
            )
        recollection = recollection_of(self.spec)
        terms += [(MEAN, name, None, None, {}, None, None) for name in recollection.listed_terms]
        weights = [
            (MEAN, term, f"{part}, {situation}", weight, None)
            for term, part, *by_situation in recollection.weights(estimates)
            for situation, weight in zip(SITUATIONS, by_situation, strict=True)
        ]
        return {
            "terms": terms,
            "coefficients": [astuple(each) for each in coefficients(self.spec, estimates)]
            + weights,
            "history": [astuple(each) for each in estimates.history],
            FITS: [
                (info.formula, info.rows, estimates.loss, estimates.converged, estimates.cautions)
            ],
        }

    def _table(self, name: str, parts: Sequence[DataFrame]) -> DataFrame:
        """A table with its full schema, whichever terms the model has."""
        axes = ", ".join(f"{axis} {kind}" for axis, kind in self.axis_types.items())
        own = self._local([], _SCHEMAS[name].format(axes=axes))
        frame = reduce(
            lambda one, other: one.unionByName(other, allowMissingColumns=True), parts, own
        )
        info = self.fitted.info
        stamp = {
            "fit_id": F.lit(info.fit_id),
            "fitted_at": F.timestamp_seconds(F.lit(int(info.fitted_at))),
        }
        if self.run_id or name == FITS:
            stamp[RUN_ID] = F.lit(self.run_id).cast("string")
        table = frame.withColumns(stamp)
        columns = [*own.columns, *stamp]
        if name == "curves":  # It comes last, so that the released columns keep their places.
            inside = F.col(IN_RANGE) if IN_RANGE in frame.columns else F.lit(None)
            table = table.withColumn(IN_RANGE, inside.cast("boolean"))
            columns.append(IN_RANGE)
        return table.select(*columns)

    def _local(self, rows: Sequence[tuple[Any, ...]], schema: str) -> DataFrame:
        """A few rows from the driver. As a JSON literal they need no Python task to be read."""
        names = [field.split()[0] for field in schema.split(", ")]
        text = json.dumps([dict(zip(names, map(_plain, row), strict=True)) for row in rows])
        return self.spark.range(0, 1, 1, 1).select(
            F.inline(F.from_json(F.lit(text), f"array<struct<{schema}>>"))
        )

    def curves_of(self, effects: Sequence[Effect], levels: DataFrame | None) -> DataFrame:
        parts = []
        for effect in effects:
            term = effect.term
            if not term.smooth:
                raise FaStRError(f"{term.name} has no curves; effects() has its values.")
            if term.factorized and levels is None:
                raise FaStRError(
                    f"{term.name} has a curve for every pair. Pass a DataFrame of the pairs you "
                    "want."
                )
            grid = self.grids[effect]
            if term.factorized and levels is not None:
                parts.append(self._banded(pair_curves(self.fitted, grid, levels), grid))
            else:
                parts.append(self._curves(grid, levels if term.keys else None))
        return self._table("curves", parts)

    def difference(self, effects: Sequence[Effect], a: Any, b: Any) -> DataFrame:
        """The curve of level `a` less that of level `b`, each with its own effect."""
        grid, term = self.grids.get(effects[0]), effects[0].term
        if not (grid and term.smooth and (term.level is not None or len(term.keys) == 1)):
            raise FaStRError(f"difference takes s(x, by=f) or vc(s(x), by=g), not {term.name}.")
        texts = [level_text(each) for each in (a, b)]
        points = difference(self.spark, self.fitted, effects, texts)
        names = {"term": F.lit(term.origin or term.name), "level": F.lit(" - ".join(texts))}
        return self._table("curves", [self._points(grid, *points).withColumns(names)])

    def _points(self, grid: Grid, estimate: Array, se: Array, inside: Array) -> DataFrame:
        rows = list(zip(range(len(se)), estimate, se, inside, strict=True))
        frame = self._local(rows, f"point int, estimate double, se double, {IN_RANGE} double")
        if (level := grid.effect.term.level) is not None:
            frame = with_parts(frame.withColumn("level", F.lit(level)), 1)
        return self._banded(frame, grid)

    def _banded(self, frame: DataFrame, grid: Grid) -> DataFrame:
        return self._named(frame, grid).withColumns(band(F.col("estimate"), F.col("se")))

    def _named(self, frame: DataFrame, grid: Grid) -> DataFrame:
        """Add the term's name, and turn `point`, a position in the grid, into coordinates."""
        term = grid.effect.term
        columns = {"parameter": F.lit(term.parameter), "term": F.lit(term.name)}
        for (name, spark_type), axis in zip(self.axis_types.items(), grid.axes, strict=False):
            value = number_array(axis.values)[F.col("point")]
            columns.setdefault("x_value", value)
            fits = spark_type in ("string", _SPARK_TYPES.get(axis.kind, axis.kind))
            columns[name] = (_coordinate(axis, value) if fits else F.lit(None)).cast(spark_type)
        return frame.withColumns(columns)

    def _curves(self, grid: Grid, levels: DataFrame | None = None) -> DataFrame:
        if not grid.effect.term.keys:
            estimates = self.fitted.estimates
            return self._points(
                grid, *grid.of_global(estimates), grid.in_range_of_global(estimates)
            )
        return self.level_effects(grid, None if levels is None else self._chosen(grid, levels))

    def _chosen(self, grid: Grid, levels: DataFrame) -> DataFrame:
        ids, names = pair_ids(self.fitted, levels, grid.block), id_columns(len(grid.block.key))
        return self._level_table(grid.block).join(levels.select(*ids).toDF(*names), names, "semi")

    def _level_table(self, block: Block) -> DataFrame:
        return files.level_table(self.spark, self.fitted, block.name)

    def level_effects(self, grid: Grid, table: DataFrame | None = None) -> DataFrame:
        """One row for each level and grid point."""
        return self._of_levels(grid, table).frame()

    def _of_levels(self, grid: Grid, table: DataFrame | None = None) -> LevelRows:
        block, has_errors = grid.block, self.fitted.estimates.has_errors

        def compute(batch: pa.RecordBatch) -> dict[str, Array]:
            weights, covariances = unpack_column(batch[WEIGHTS], block.width), None
            if has_errors:
                covariances = unpack_column(batch[COVARIANCES], 2 * len(block.pairs[0]))
            estimate, se = grid.of_levels(weights, covariances)
            values = {"estimate": estimate, "se": se}
            if grid.axes:
                values[IN_RANGE] = grid.in_range_of_levels(block, ranges_in(batch, block))
            return values

        return LevelRows(
            block,
            self._level_table(block) if table is None else table,
            cells=curve_cells(self.fitted, block, with_ranges=bool(grid.axes)),
            points=len(grid.matrix),
            shapes=dict.fromkeys(["estimate", "se", *([IN_RANGE] if grid.axes else [])], ()),
            compute=compute,
            described=partial(self._banded, grid=grid),
        )

    def factors(self, grid: Grid, side: Side, table: DataFrame | None = None) -> DataFrame:
        return self._factors(grid, side, table).frame()

    def _factors(self, grid: Grid, side: Side, table: DataFrame | None = None) -> LevelRows:
        block, term = self.spec.tables[side.block], side.term
        rotation = self.fitted.estimates.arrays[f"rotation/{side.name}"]
        name, shape = (
            ("curves", (term.dim, len(grid.matrix))) if grid.axes else ("values", (term.dim,))
        )

        def compute(batch: pa.RecordBatch) -> dict[str, Array]:
            latent = grid.latent(side, unpack_column(batch[WEIGHTS], block.width), rotation)
            return {name: latent.reshape(len(batch), 1, *shape)}

        texts = {"parameter": term.parameter, "term": term.name, "key": key_text(block.key)}
        return LevelRows(
            block,
            self._level_table(block) if table is None else table,
            cells=[WEIGHTS],
            points=1,
            shapes={name: shape},
            compute=compute,
            described=lambda rows: rows.withColumns({n: F.lit(v) for n, v in texts.items()}),
        )

    def _factor_curves(self, grid: Grid, side: Side) -> LevelRows:
        """The points run through the grid once for each dimension."""
        factors, size = self._factors(grid, side), len(grid.matrix)
        compute = factors.compute

        def described(rows: DataFrame) -> DataFrame:
            dimension = F.floor(F.col(POINT) / size).cast("int") + 1
            rows = rows.withColumns({"dimension": dimension, POINT: F.col(POINT) % size})
            return factors.described(self._named(rows, grid))

        return replace(
            factors,
            points=side.term.dim * size,
            shapes={"estimate": ()},
            compute=lambda batch: {"estimate": compute(batch)["curves"].reshape(len(batch), -1)},
            described=described,
        )

    def curve_summary(self, grid: Grid) -> DataFrame:
        if not grid.effect.term.factorized:
            return self._named(summary_of_levels(grid, self._level_table(grid.block)), grid)
        curves = grid.of_sampled_pairs(self.fitted.estimates)
        quantiles = np.quantile(curves, list(QUANTILES.values()), axis=0)
        columns = range(curves.shape[1]), curves.mean(axis=0), curves.std(axis=0), *quantiles
        return self._named(self._local(list(zip(*columns, strict=True)), SUMMARY_SCHEMA), grid)


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and np.isnan(value) else value


def level_text(level: Any) -> str:
    """A level that a user gives, as the tables spell it."""
    if isinstance(level, tuple | list):
        return json.dumps(list(map(level_text, level)), separators=(",", ":"), ensure_ascii=False)
    if isinstance(level, bytes):
        return level.hex().upper()
    return str(level).lower() if isinstance(level, bool) else str(level)


def level_texts(levels: Any) -> list[str]:
    """Of None, of one level, or of a list of them. A tuple is one pair."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str | bytes | tuple)
    return (
        [] if levels is None else [level_text(each) for each in (levels if several else [levels])]
    )


def _coordinate(axis: Axis, value: Column) -> Column:
    if axis.kind == "region":
        return string_array(axis.input.levels or ())[value.cast("int")]
    return from_number(value, axis.kind)
