"""The effects tables. Whatever has a row for each level is computed on the executors."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import MEAN, columns_of, key_text
from fastr_spark.frames import files
from fastr_spark.frames.columns import column, string_array
from fastr_spark.frames.plain import from_number
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.source import resolve
from fastr_spark.model.estimates import COUNT, COVARIANCES, WEIGHTS, id_columns
from fastr_spark.model.layout import Block, Effect, Side
from fastr_spark.model.memory import SITUATIONS
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.reporting.curves import Z_95, Axis, Grid, coefficients
from fastr_spark.reporting.difference import difference
from fastr_spark.reporting.level_names import id_text, level_text_of, with_parts
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_LEVELS_AT_ONCE = 2000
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
    "history": "iteration int, train_loss double, validation_loss double, "
    "seconds double, rows_per_second double",
}
TABLES = tuple(_SCHEMAS)
_SPARK_TYPES = {"number": "double", "region": "string"}


class Effects:
    def __init__(self, fitted: Fitted, spark: SparkSession) -> None:
        self.fitted, self.spark, self.spec = fitted, spark, fitted.spec
        self.grids = {
            effect: Grid(self.spec, effect) for effect in self.spec.effects if effect.term.penalised
        }
        # Only a model with a smooth of three variables has a column for the third.
        most = max((len(grid.axes) for grid in self.grids.values()), default=0)
        names = ("x", "x2", "x3")[: max(most, 2)]
        self.axis_types = {name: self._axis_type(number) for number, name in enumerate(names)}

    def _axis_type(self, number: int) -> str:
        """The axes' own type if they agree, and text if the model mixes, say, dates and numbers."""
        kinds = {grid.axes[number].kind for grid in self.grids.values() if len(grid.axes) > number}
        types = {_SPARK_TYPES.get(kind, kind) for kind in kinds} or {"double"}
        return types.pop() if len(types) == 1 else "string"

    def tables(self, further_levels: Sequence[DataFrame] = ()) -> dict[str, DataFrame]:
        """`further_levels` has more rows for the table `levels`."""
        estimates, grids = self.fitted.estimates, self.grids.values()
        curved = [grid for grid in grids if grid.axes]
        linear = [grid for grid in grids if not grid.effect.term.factorized]
        factors = [(grid, side) for grid in grids if len(grid.sides) > 1 for side in grid.sides]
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
        rows = {
            "terms": terms,
            "coefficients": [astuple(each) for each in coefficients(self.spec, estimates)]
            + weights,
            "history": [astuple(each) for each in estimates.history],
        }
        parts = {
            "levels": [self.level_effects(grid) for grid in linear if not grid.axes]
            + list(further_levels),
            "curves": [self._curves(grid) for grid in linear if grid.axes],
            "curve_summary": [self.curve_summary(grid) for grid in curved if grid.effect.term.keys],
            "factors": [self.factors(grid, side) for grid, side in factors],
        }
        return {
            name: self._table(name, parts.get(name, []), rows.get(name, [])) for name in _SCHEMAS
        }

    def _table(
        self, name: str, parts: Sequence[DataFrame], rows: Sequence[tuple[Any, ...]] = ()
    ) -> DataFrame:
        """A table with its full schema, whichever terms the model has."""
        axes = ", ".join(f"{axis} {kind}" for axis, kind in self.axis_types.items())
        own = self._local(rows, _SCHEMAS[name].format(axes=axes))
        frame = reduce(
            lambda one, other: one.unionByName(other, allowMissingColumns=True), parts, own
        )
        info = self.fitted.info
        stamp = {
            "fit_id": F.lit(info.fit_id),
            "fitted_at": F.timestamp_seconds(F.lit(int(info.fitted_at))),
        }
        return frame.select(*own.columns).withColumns(stamp)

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
                parts.append(self._pair_curves(grid, levels))
            else:
                parts.append(self._curves(grid, levels if term.keys else None))
        return self._table("curves", parts)

    def difference(self, effects: Sequence[Effect], a: Any, b: Any) -> DataFrame:
        """The curve of level `a` less that of level `b`, each with its own effect."""
        grid, term = self.grids.get(effects[0]), effects[0].term
        if not (grid and term.smooth and (term.level is not None or len(term.keys) == 1)):
            raise FaStRError(f"difference takes s(x, by=f) or vc(s(x), by=g), not {term.name}.")
        texts = [level_text(each) for each in (a, b)]
        estimate, se = difference(self.spark, self.fitted, effects, texts)
        names = {"term": F.lit(term.origin or term.name), "level": F.lit(" - ".join(texts))}
        return self._table("curves", [self._points(grid, estimate, se).withColumns(names)])

    def _points(self, grid: Grid, estimate: Array, se: Array) -> DataFrame:
        rows = list(zip(range(len(se)), estimate, se, strict=True))
        frame = self._local(rows, "point int, estimate double, se double")
        if (level := grid.effect.term.level) is not None:
            frame = with_parts(frame.withColumn("level", F.lit(level)), 1)
        return _with_band(self._named(frame, grid))

    def _named(self, frame: DataFrame, grid: Grid) -> DataFrame:
        """Add the term's name, and turn `point`, a position in the grid, into coordinates."""
        term = grid.effect.term
        columns = {"parameter": F.lit(term.parameter), "term": F.lit(term.name)}
        for (name, spark_type), axis in zip(self.axis_types.items(), grid.axes, strict=False):
            value = F.from_json(F.lit(json.dumps(axis.values.tolist())), "array<double>")[
                F.col("point")
            ]
            columns.setdefault("x_value", value)
            columns[name] = _coordinate(axis, value).cast(spark_type)
        return frame.withColumns(columns)

    def _curves(self, grid: Grid, levels: DataFrame | None = None) -> DataFrame:
        if grid.effect.term.keys:
            table = files.level_table(self.spark, self.fitted, grid.sides[0].block)
            return _with_band(
                self.level_effects(
                    grid, table if levels is None else self._chosen(grid, table, levels)
                )
            )
        return self._points(grid, *grid.of_global(self.fitted.estimates))

    def _chosen(self, grid: Grid, table: DataFrame, levels: DataFrame) -> DataFrame:
        block = self.spec.tables[grid.sides[0].block]
        ids, names = pair_ids(self.fitted, levels, block), id_columns(len(block.key))
        return table.join(levels.select(*ids).toDF(*names), names, "semi")

    def level_effects(self, grid: Grid, table: DataFrame | None = None) -> DataFrame:
        """One row for each level and grid point."""
        block, errors = self.spec.tables[grid.sides[0].block], self.fitted.estimates.has_errors

        def compute(batch: pa.RecordBatch) -> tuple[Array, list[Any]]:
            covariances = (
                unpack(batch[COVARIANCES].to_pylist(), 2 * len(block.pairs[0])) if errors else None
            )
            estimate, se = grid.of_levels(
                unpack(batch[WEIGHTS].to_pylist(), block.width), covariances
            )
            levels, points = np.indices(estimate.shape, np.int32).reshape(2, -1)
            return levels, [points, estimate.ravel(), pa.array(se.ravel(), from_pandas=True)]

        schema = "point int, estimate double, se double"
        return self._named(self._for_levels(block, table, compute, schema), grid)

    def factors(self, grid: Grid, side: Side, table: DataFrame | None = None) -> DataFrame:
        block = self.spec.tables[side.block]
        name = f"rotation/{side.name}"
        rotation, curved = self.fitted.estimates.arrays[name], bool(grid.axes)

        def compute(batch: pa.RecordBatch) -> tuple[Array, list[Any]]:
            latent = grid.latent(side, unpack(batch[WEIGHTS].to_pylist(), block.width), rotation)
            nested = pa.array(latent.ravel())
            for size in latent.shape[2 if curved else 1 : 0 : -1]:
                nested = pa.ListArray.from_arrays(
                    np.arange(0, len(nested) + 1, size, dtype=np.int32), nested
                )
            return np.arange(len(latent)), [nested]

        schema = "curves array<array<double>>" if curved else "values array<double>"
        term = side.term
        names = {"parameter": term.parameter, "term": term.name, "key": key_text(block.key)}
        return self._for_levels(block, table, compute, schema).withColumns(
            {n: F.lit(v) for n, v in names.items()}
        )

    def _for_levels(
        self,
        block: Block,
        table: DataFrame | None,
        compute: Callable[[pa.RecordBatch], tuple[Array, list[Any]]],
        schema: str,
    ) -> DataFrame:
        """`compute` gives, for each row that it makes, the level's position, and its columns."""
        table = files.level_table(self.spark, self.fitted, block.name) if table is None else table
        names = ["level", COUNT, *(field.split()[0] for field in schema.split(", "))]

        def expand(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for whole in batches:
                for first in range(0, len(whole), _LEVELS_AT_ONCE):
                    batch = whole.slice(first, _LEVELS_AT_ONCE)
                    levels, columns = compute(batch)
                    carried = [
                        batch["level"].cast(pa.string()).take(levels),
                        batch[COUNT].take(levels),
                    ]
                    yield pa.record_batch([*carried, *columns], names)

        cells = table.select(id_text(block).alias("level"), COUNT, WEIGHTS, COVARIANCES)
        return with_parts(
            cells.mapInArrow(expand, f"level string, {COUNT} double, {schema}"), len(block.key)
        )

    def _pair_curves(self, grid: Grid, pairs: DataFrame) -> DataFrame:
        blocks = [self.spec.tables[side.block] for side in grid.sides]
        names = columns_of([each.key[0].column for each in blocks], self.spec.derived)
        keys = pairs.select(*(column(resolve(name, pairs.columns)) for name in names))
        errors = self.fitted.estimates.has_errors
        scorer = Scorer(self.fitted, keys.distinct(), errors, [block.name for block in blocks])

        def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Any]:
            estimate, se = grid.of_pairs([predictor.levels[block.name] for block in blocks], errors)
            return {"estimate": list(estimate), "se": list(se)}

        scored = scorer.apply(
            compute, dict.fromkeys(("estimate", "se"), "array<double>"), {}, with_inputs=False
        )
        level = level_text_of([id_text(b, scorer.source.ids(b.key, b.kinds)) for b in blocks])
        points = F.posexplode(scorer.result("estimate")).alias("point", "estimate")
        rows = scored.select(level.alias("level"), scorer.result("se").alias("errors"), points)
        rows = rows.withColumn("se", F.nanvl(F.col("errors")[F.col("point")], F.lit(None)))
        return _with_band(self._named(with_parts(rows, 2), grid))

    def curve_summary(self, grid: Grid) -> DataFrame:
        if grid.effect.term.factorized:
            curves = grid.of_sampled_pairs(self.fitted.estimates)
            quantiles = np.quantile(curves, list(QUANTILES.values()), axis=0)
            rows = list(
                zip(
                    range(curves.shape[1]),
                    curves.mean(axis=0),
                    curves.std(axis=0),
                    *quantiles,
                    strict=True,
                )
            )
            schema = "point int, " + ", ".join(
                f"{name} double" for name in ("mean", "sd", *QUANTILES)
            )
            return self._named(self._local(rows, schema), grid)
        summary = (
            self.level_effects(grid)
            .groupBy("point")
            .agg(
                F.avg("estimate").alias("mean"),
                F.stddev_pop("estimate").alias("sd"),
                F.percentile_approx("estimate", list(QUANTILES.values()), 1000).alias("all"),
            )
        )
        return self._named(
            summary.withColumns({q: F.col("all")[n] for n, q in enumerate(QUANTILES)}), grid
        )


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and np.isnan(value) else value


def level_text(level: Any) -> str:
    """A level that a user gives, as the tables spell it."""
    if isinstance(level, tuple | list):
        return json.dumps(list(map(level_text, level)), separators=(",", ":"), ensure_ascii=False)
    if isinstance(level, bytes):
        return level.hex().upper()
    return str(level).lower() if isinstance(level, bool) else str(level)


def _with_band(frame: DataFrame) -> DataFrame:
    estimate, reach = F.col("estimate"), Z_95 * F.col("se")
    return frame.withColumns({"lower": estimate - reach, "upper": estimate + reach})


def _coordinate(axis: Axis, value: Column) -> Column:
    if axis.kind == "region":
        return string_array(axis.input.levels or ())[value.cast("int")]
    return from_number(value, axis.kind)
