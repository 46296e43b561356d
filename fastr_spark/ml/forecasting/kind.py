"""The kind of model that forecasts series: by the filters where they serve, else by a formula."""

from typing import TYPE_CHECKING

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, warn
from fastr_spark.formula.syntax import quote
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.request import Request
from fastr_spark.log import logger
from fastr_spark.ml.course import fit_by
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.forecasting import reach, roster
from fastr_spark.ml.forecasting.filters import FILTERS, TiedRows
from fastr_spark.ml.forecasting.formula.fit import fit_formula
from fastr_spark.ml.forecasting.future import (
    covariates,
    future_rows,
    plan_of,
    series_of,
    warn_of_unused,
)
from fastr_spark.ml.forecasting.limits import BY_FILTERS, BY_FORMULA
from fastr_spark.ml.forecasting.outliers import OUTLIER, residuals_and_outliers
from fastr_spark.ml.forecasting.series import series_in
from fastr_spark.ml.forecasting.shown import history_in_table
from fastr_spark.ml.forecasting.totals import totals
from fastr_spark.ml.kind import Kind, Limits, Scoring
from fastr_spark.ml.new_rows import NEW
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.requests import check_covariates, labelled_request, own_formula
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.model.filtered import LIMITS
from fastr_spark.model.series import HISTORY, SERIES
from fastr_spark.scoring.outputs import excluded_labels
from fastr_spark.storage.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AFTER_TIES = (
    "So the fit forecasts a single row, by one formula for all series, which has no update. To "
    "forecast totals, sum the rows first. If they are different series, name all their keys."
)


class Forecasting(Kind):
    def limits(self, fitted: Fitted) -> Limits:
        if _is_by_filters(fitted):
            return BY_FILTERS
        return BY_FORMULA.under_solver(fitted.estimates.solver)

    def request(self, choices: Choices, spark: SparkSession, rows: DataFrame | None) -> Request:
        text = own_formula(choices, beside=("timeCol",)) or _of_the_columns(choices)
        request = labelled_request(choices, text, spark, rows)
        BY_FORMULA.check_params(choices)
        return request

    def fit(self, choices: Choices, rows: DataFrame, gate: Gate | None) -> Fitted:
        request = self.request(choices, rows.sparkSession, rows)
        if choices.changed.intersection(BY_FILTERS.switching_params):
            return fit_formula(rows, request, choices, gate)
        from fastr_spark.ml.forecasting.filters.fit import Filters  # It loads numba.

        engine = Filters(
            series_in(rows, request, choices),
            horizon=choices["horizon"],
            holidays=choices["holidays"],
            workers=choices["numWorkers"],
        )
        try:
            return fit_by(engine, rows, request, work_dir=choices["workDir"], gate=gate)
        except TiedRows as error:
            problem = str(error)
        logger.warning("%s Fitting a formula instead of the filters.", problem)
        fitted = fit_formula(rows, request, choices, gate)
        return fitted.with_cautions([f"{problem} {_AFTER_TIES}"])

    def update(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        return _updated(fitted, rows, choices, self.gate(fitted, choices))

    def fold_in(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        useful = _of_new_series(fitted, rows)
        if not _is_by_filters(fitted):
            return super().fold_in(fitted, rows, choices)
        return fitted if useful.isEmpty() else _updated(fitted, useful, choices, gate=None)

    def residuals(
        self, fitted: Fitted, rows: DataFrame, type: str, excluded: frozenset[str]
    ) -> DataFrame:
        if _is_by_filters(fitted) and not has_column(OUTLIER, rows.columns):
            return residuals_and_outliers(fitted, rows, type, excluded)
        return super().residuals(fitted, rows, type, excluded)

    def forecast(
        self,
        spark: SparkSession,
        fitted: Fitted,
        choices: Choices,
        *,
        future: DataFrame | None,
        by: list[str] | None,
        score: Scoring,
    ) -> DataFrame:
        exclude, probabilities = choices["excludeTerms"] or (), choices["quantileProbabilities"]
        quantiles = choices["quantilesCol"] or "quantiles"
        excluded = excluded_labels(fitted, exclude)
        rows = _rows_ahead(spark, fitted, future, excluded, is_total=by is not None)
        if future is not None:
            warn_of_unused(fitted, future, by or ())
        if by is None:
            scored = score(rows, quantiles)
        else:
            scored = totals(
                fitted,
                rows,
                by,
                prediction=choices["predictionCol"] or "prediction",
                quantiles=quantiles,
                probabilities=probabilities,
                exclude=exclude,
            )
        names = [f"q{100 * each:02g}".replace(".", "_") for each in probabilities]
        return scored.withColumns({name: column(quantiles)[n] for n, name in enumerate(names)})

    def forecast_chart(
        self,
        spark: SparkSession,
        fitted: Fitted,
        future: DataFrame | None,
        excluded: frozenset[str],
    ) -> "Figure":
        from fastr_spark.ml.forecasting.fan_chart import fan_chart  # It loads matplotlib.

        if _is_by_filters(fitted):
            history = history_in_table(spark, fitted)
        else:
            history = fitted.estimates.arrays[HISTORY]
        return fan_chart(fitted, spark, history, future, excluded)

    def opening_figures(
        self, spark: SparkSession, fitted: Fitted, excluded: frozenset[str]
    ) -> dict[str, "Figure"]:
        if covariates(fitted, excluded):
            return {}
        return {"Forecast": self.forecast_chart(spark, fitted, future=None, excluded=excluded)}


def _rows_ahead(
    spark: SparkSession,
    fitted: Fitted,
    future: DataFrame | None,
    excluded: frozenset[str],
    *,
    is_total: bool,
) -> DataFrame:
    """Those to forecast. It warns of all that the model cannot know of them."""
    series, plan = series_of(fitted), plan_of(fitted, future)
    table = files.level_table(spark, fitted, SERIES)
    table = roster.without_ended(table, series, plan) if is_total else table
    table = roster.with_new_series(table, series, plan) if plan else table
    if LIMITS not in table.columns:
        return future_rows(fitted, table, plan, excluded)
    table = table.withColumn(reach.OWN_LIMITS, F.col(LIMITS))
    rows = future_rows(fitted, table, plan, excluded, carried=[reach.OWN_LIMITS])
    if covariates(fitted, excluded):
        reach.check_planned(fitted, rows, excluded)
    else:
        reach.check_unplanned(fitted, table)
    return rows.drop(reach.OWN_LIMITS)


def _updated(fitted: Fitted, rows: DataFrame, choices: Choices, gate: Gate | None) -> Fitted:
    from fastr_spark.ml.forecasting.filters.update import update_series  # It loads numba.

    return update_series(fitted, rows, choices, gate)


def _is_by_filters(fitted: Fitted) -> bool:
    return fitted.estimates.solver == FILTERS


def _of_the_columns(choices: Choices) -> str:
    """A formula that names the columns from which the fit chooses its terms."""
    pair = [choices[name] for name in ("userCol", "itemCol") if choices[name]]
    if choices["keyCols"] and pair:
        raise FaStRError("Give either keyCols, or userCol and itemCol.")
    check_covariates(choices)
    if not choices["timeCol"]:
        raise FaStRError("horizon needs timeCol, and keyCols to tell several series apart.")
    terms = [f"trend({quote(choices['timeCol'])})", *map(quote, choices["covariateCols"] or ())]
    if keys := choices["keyCols"] or pair:
        terms.append(f"fac({', '.join(map(quote, keys))})")
    return f"{quote(choices['labelCol'])} ~ " + " + ".join(terms)


def _of_new_series(fitted: Fitted, rows: DataFrame) -> DataFrame:
    """The rows that `foldIn` can learn from. It warns of the others."""
    series, source = series_of(fitted), SparkColumns.of(rows, fitted.spec)
    known = files.level_table(rows.sparkSession, fitted, SERIES)
    known = known.select(*id_columns(len(series.key)), CODE)
    marked = join_levels(rows, source.ids(series.key, series.kinds), known, NEW, "left")
    is_ignored = F.col(NEW + CODE).isNotNull()
    if _is_by_filters(fitted):
        # A row without a time stays, for `handleInvalid` to judge.
        is_ignored |= (source.staged(series.time) > 1 + 1e-9).eqNullSafe(True)
    if not marked.where(is_ignored).isEmpty():
        warn(
            "foldIn only adds new series, and leaves the forecast's origin where it is. Some of "
            "these rows belong to known series or lie past that origin, and change nothing. To "
            f"learn from them, {'use update' if _is_by_filters(fitted) else 'fit again'}."
        )
    return marked.where(~is_ignored).drop(NEW + CODE)
