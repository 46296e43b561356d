"""`update` of the filters' models: each series runs again, on its stored past and its new rows."""

import time
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import TREND, Formula, Serial
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.auto.horizon import plan_times
from fastr_spark.ml.series import terms
from fastr_spark.ml.series.fit import bucket_count, fit_buckets, series_columns
from fastr_spark.ml.series.rows import Bucket, Buckets
from fastr_spark.ml.series.survey import survey
from fastr_spark.ml.series.tables import Layout, write_tables
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.rules import rules_of
from fastr_spark.model.estimates import CODE, WEIGHTS, id_columns
from fastr_spark.model.families import choose_family
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.series import POOL, SERIES, TIMETABLE
from fastr_spark.scoring.forecast import series_of
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.series.forecaster import Forecaster
from fastr_spark.train.series.pool import Pool
from fastr_spark.train.settings import Settings

_SIGNED = (
    "Some series of the new rows are often negative, and this model, whose labels were amounts, "
    "never forecasts below 0. Fit it again."
)


def update_series(fitted: Fitted, frame: DataFrame, work_dir: str | None) -> Fitted:
    """A row at a time that its series has already takes the place of the earlier one."""
    spark, spec, series = frame.sparkSession, fitted.spec, series_of(fitted)
    horizon, arrays = series.horizon, fitted.estimates.arrays
    bands = series.bands
    assert horizon is not None and bands is not None
    use_own_python(spark)
    with Workspace(work_dir) as workspace:
        buckets, added = _buckets(fitted, frame, workspace.staging)
        found, before = survey(buckets, 0), arrays[TIMETABLE]
        if found.ties:
            raise DataError(
                f"{found.ties:,} of the new rows repeat a time of their series. Sum them."
            )
        seen, steps = np.union1d(before, found.times), f"{horizon.steps} steps"
        timetable, cautions = plan_times(seen, series.step, series.time.kind, spec.time_zone, steps)
        if found.is_signed and bands.is_positive:
            cautions.append(_SIGNED)
        horizon = replace(horizon, times=tuple(timetable.future[: horizon.steps].tolist()))
        trend = terms.trend_basis(series.time, timetable)
        moved = terms.with_trend(spec, trend, replace(series, horizon=horizon))
        own = [replace(each, levels=sum(found.counts.values())) for each in spec.indexes[-1:]]
        moved = replace(moved, indexes=(*spec.indexes[:-1], *own))
        groups, shared = _shared(fitted, moved)
        layout = Layout(moved, timetable, groups)
        pool = Pool({n.removeprefix(POOL): a for n, a in arrays.items() if n.startswith(POOL)})
        forecaster = Forecaster(terms.design_of(moved, timetable), bands.are_counts, pool)

        def alone(number: int, bucket: Bucket) -> tuple[dict[str, pa.Table], Array]:
            (histories,) = bucket.blocks(timetable.past, before)
            forecast = forecaster.refit(block := layout.block(histories), *histories.earlier)
            return layout.tables(histories, forecast, shared, 0), layout.shared(block, forecast)

        if series.key:
            fit_buckets(buckets, found, layout, forecaster, shared, workspace.tables, before)
        else:  # All weights of a lone series are shared ones.
            ((tables, shared),) = buckets.map(alone)
            write_tables(tables, workspace.tables)
        for name in list(spec.tables)[:-1]:
            (fitted.folder / name).copy_to(workspace.tables / name)
    arrays = arrays | {WEIGHTS: shared[0], TIMETABLE: timetable.past}
    arrays |= {f"{name}/prior_mean": np.zeros(each.width) for name, each in moved.tables.items()}
    cautions = list(dict.fromkeys([*fitted.estimates.cautions, *cautions]))
    estimates = replace(fitted.estimates, arrays=arrays, cautions=tuple(cautions))
    info = replace(
        fitted.info, fit_id=workspace.id, fitted_at=time.time(), rows=fitted.info.rows + added
    )
    return Fitted(moved, estimates, fitted.roles, info, workspace.tables)


def _buckets(fitted: Fitted, frame: DataFrame, folder: Location) -> tuple[Buckets, int]:
    """Also the number of usable rows."""
    spec, series, known = fitted.spec, series_of(fitted), fitted.folder / SERIES
    covariates = [each for each in terms.covariate_inputs(spec) if not each.variable.computed]
    formula = Formula(
        fitted.roles.label, tuple(each.term for each in spec.effects), derived=spec.derived
    )
    along = Serial(series.time.variable, series.key)
    request = Request(
        "",
        formula,
        choose_family("gaussian"),
        fitted.roles,
        Settings(),
        spec.time_zone,
        along=along,
    )
    with (known / next(iter(known.parquet_files()))).open() as stream:
        schema = parquet.read_schema(stream)

    def columns(rows: Rows) -> dict[str, object]:
        for rule in rules_of(rows.outcome, spec.response.family, request.required, rows.usable):
            rule.breach().enforce()
        found = pa.table(series_columns(series, covariates, rows))
        names = id_columns(len(series.key))
        if any(found[name].null_count for name in names):
            raise DataError("Some keys of the new rows do not fit the types that the model has.")
        return {
            n: found[n].cast(schema.field(n).type) if n in names else found[n]
            for n in found.column_names
        }

    scan = Scan(Snapshot.take(frame, request.columns, folder / "input"), spec.time_zone, 1)
    if not scan.rows:
        raise DataError("The data is empty: there are no rows to learn from.")
    written = write_rows(scan, request, columns, folder / "rows")
    added = sum(written.sizes.values())
    count = bucket_count(fitted.info.rows + added, None)
    return Buckets.of(frame.sparkSession, written, known, len(series.key), count), added


def _shared(fitted: Fitted, moved: ModelSpec) -> tuple[dict[int, pa.Array], Array]:
    """The groups' levels, and the shared weights on the knots of `moved`."""
    (old,), (new,) = (terms.shared_lines(each, TREND) for each in (fitted.spec, moved))
    weights, key = fitted.estimates.arrays[WEIGHTS], series_of(fitted).key
    knots = old.input.stage(new.input.unstage(np.array(new.knots)))
    trend = np.interp(knots, old.knots, weights[1 : 1 + old.size])
    lines, groups = [np.concatenate([weights[:1], trend, weights[1 + old.size :]])[None]], {}
    for name, block in list(fitted.spec.tables.items())[:-1]:
        tables = []
        for file in (fitted.folder / name).parquet_files():
            with (fitted.folder / name / file).open() as stream:
                tables.append(parquet.ParquetFile(stream).read())
        table = pa.concat_tables(tables).sort_by(CODE)
        groups[key.index(block.key[0])] = table[id_columns(1)[0]].combine_chunks()
        lines.append(np.zeros((len(table), lines[0].shape[1])))
        lines[-1][:, terms.group_columns(moved)] = unpack(table[WEIGHTS].to_pylist(), block.width)
    return groups, np.concatenate(lines)
