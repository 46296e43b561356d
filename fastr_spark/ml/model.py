"""The `pyspark.ml` Model."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from fastr_spark.errors import FaStRError, warn
from fastr_spark.formula.terms import MEAN
from fastr_spark.frames.sessions import check_is_spark, current_session
from fastr_spark.ml import persistence, under_mlflow
from fastr_spark.ml.kind import Kind, Limits
from fastr_spark.ml.kinds import AFTER_A_FIT, FaStRParams, pick_kind
from fastr_spark.ml.ranking_evaluator import SCORED_BY
from fastr_spark.model.parts import noise_of
from fastr_spark.reporting.averages.contrasts import AS_THEY_ARE, Contrast, contrasts_of
from fastr_spark.reporting.averages.curves import average_curves
from fastr_spark.reporting.averages.tables import averages
from fastr_spark.reporting.changes import changes
from fastr_spark.reporting.comparison import comparison
from fastr_spark.reporting.diagnostics import Findings, check
from fastr_spark.reporting.effects import Effects, EffectsTables, chosen_tables, level_texts
from fastr_spark.reporting.summary import Summary
from fastr_spark.scoring import evaluation
from fastr_spark.scoring import transform as scoring
from fastr_spark.scoring.outputs import OUTPUTS, excluded_labels
from fastr_spark.scoring.ranges import warn_if_far_ahead
from fastr_spark.scoring.ranking.metrics import evaluate_ranking
from fastr_spark.scoring.ranking.recommend import recommend
from fastr_spark.scoring.ranking.similar import similar
from fastr_spark.scoring.ranking.top_k import Ranking
from fastr_spark.scoring.simulation import simulate
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.tables.reading import read_effects
from fastr_spark.tables.runs import Run
from fastr_spark.tables.steps import Write
from fastr_spark.tables.target import Content, Target
from fastr_spark.tables.writing import Destination

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_Path = str | os.PathLike[str]
_By = str | Sequence[str] | None


class FaStRModel(Model, FaStRParams, MLReadable["FaStRModel"], MLWritable):
    """A fitted model, which scores rows and gives its effects as tables and plots.

    Get one from an estimator's `fit` or from `FaStRModel.load`. `transform(rows)` adds the
    prediction, and any further output column that is set, such as `seCol`. The model's level tables
    are temporary files, so keep it with `model.write().overwrite().save(path)`.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__()
        self._fitted = fitted
        self._has_warned = False
        self._path: str | None = None
        """Where it was loaded from."""
        self._successor: FaStRModel | None = None

    @classmethod
    def _of(cls, fitted: Fitted, uid: str, params: Mapping[str, Any]) -> "FaStRModel":
        model = cls(fitted)
        model._resetUid(uid)
        model._set(**{n: v for n, v in params.items() if n in cls._DECLARED and v is not None})
        return model

    @property
    def _kind(self) -> Kind:
        spec = self._fitted.spec
        return pick_kind(spec.response.family, has_horizon=noise_of(spec).reaches_ahead)

    @property
    def _limits(self) -> Limits:
        return self._kind.limits(self._fitted)

    def _begin(self, method: str, *tables: DataFrame | None) -> None:
        """Refuses a method that this kind of model lacks, and tables that are not Spark's."""
        self._limits.check_method(method)
        for table in tables:
            if table is not None:
                check_is_spark(table, method)

    def setParams(self, **values: Any) -> Self:
        """Set Params by name, and return this model. It warns of one that can change nothing."""
        before = self._choices()
        super().setParams(**values)
        after = self._choices()
        for name in values:
            if after[name] == before[name]:
                continue
            if name not in AFTER_A_FIT:
                warn(f"{name} has no effect on a fitted model. Fit again with it.")
            elif name in after.changed and (caution := self._limits.caution(name)):
                warn(caution)
        return self

    @property
    def summary(self) -> Summary:
        """The coefficients, terms and statistics of the fit. It prints as mgcv's summary does."""
        return Summary(self._fitted, self._value("confidenceLevel"))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        self._begin("transform", dataset)
        if dataset.isStreaming:  # It may well outlast the saved model's folder.
            spark, work_dir = dataset.sparkSession, self._value("workDir")
            self._fitted = persistence.with_own_tables(spark, self._fitted, work_dir)
        if under_mlflow.is_matched_by_position():
            scored = under_mlflow.in_the_same_order(partial(self._scored, drops=False), dataset)
        else:
            scored = self._scored(dataset, drops=self._value("coldStartStrategy") == "drop")
        self._look_ahead(dataset)
        vars(scored)[SCORED_BY] = self, dataset
        return scored

    def _scored(self, rows: DataFrame, *, drops: bool) -> DataFrame:
        columns = {kind: self._value(f"{kind}Col") for kind in OUTPUTS}
        return scoring.transform(
            self._fitted,
            rows,
            wanted={kind: name for kind, name in columns.items() if name},
            confidence=self._value("confidenceLevel"),
            probabilities=self._value("quantileProbabilities"),
            exclude=self._value("excludeTerms") or (),
            drops_nulls=drops,
            fit_id_column=self._value("fitIdCol"),
        )

    def _look_ahead(self, dataset: DataFrame) -> None:
        if not self._has_warned:
            self._has_warned = warn_if_far_ahead(self._fitted, dataset, self._value("timeCol"))

    def forecast(
        self, future: DataFrame | None = None, by: Sequence[str] | None = None
    ) -> DataFrame:
        """Forecast every known series over the horizon that the model was fitted with.

        Args:
            future: The covariates' future values, with the time or the keys that they depend on. A
                series that only this plan has is forecast as a typical one.
            by: The columns to sum the series by. An empty list gives the grand total. A total
                leaves out the series that ended long ago, unless the plan has rows for them.

        Returns:
            The keys, the time, `step`, the prediction and `quantiles`. Each quantile also has a
            column of its own, such as `q05`.
        """
        self._begin("forecast", future)
        return self._kind.forecast(
            current_session() if future is None else future.sparkSession,
            self._fitted,
            self._choices(),
            future=future,
            by=[by] if isinstance(by, str) else None if by is None else list(by),
            score=lambda rows, name: self.transform(rows, {self.quantilesCol: name}),
        )

    def contributions(self, dataset: DataFrame, parameter: str = MEAN) -> DataFrame:
        """Split each row's linear predictor into its terms, and add a column for each.

        They sum to the linear predictor of `parameter`, and include `offset` if the model has one.
        A column is named as its term is, or `effect(name)` if the rows have that name already.
        """
        self._begin("contributions", dataset)
        return scoring.contributions(self._fitted, dataset, parameter, self._excluded())

    def evaluate(self, dataset: DataFrame) -> dict[str, float]:
        """Score labelled rows, and return a dict of metrics.

        It has `rmse`, `mae`, `log_score`, `deviance`, `mean_deviance`, and `auc` for binary
        labels. `rows` counts the rows with a label and a prediction, and `skipped_rows` the
        others.
        """
        self._begin("evaluate", dataset)
        metrics = evaluation.evaluate(self._fitted, dataset, self._excluded())
        self._look_ahead(dataset)
        return metrics

    def residuals(self, dataset: DataFrame, type: str = "deviance") -> DataFrame:
        """Add the column `residual` to labelled rows.

        `type` is `deviance`, `response`, `pearson` or `quantile`. Quantile residuals are
        standard normal under a right model. A forecast that was given only its columns also adds
        `outlier`, which is true for a wild label.
        """
        self._begin("residuals", dataset)
        return self._kind.residuals(self._fitted, dataset, type, self._excluded())

    def check(self, dataset: DataFrame, timeCol: str | None = None) -> Findings:
        """List the problems that the residuals of labelled rows show, such as overdispersion.

        The list is empty for a sound model. `timeCol` names a column along which to look for
        autocorrelation.
        """
        self._begin("check", dataset)
        return check(self._fitted, dataset, timeCol or self._value("timeCol"), self._excluded())

    def avgPredictions(self, rows: DataFrame, by: _By = None) -> "pd.DataFrame":
        """Average the predictions of these rows, overall or for each group of the columns `by`.

        The pandas table has `estimate`, `se`, `lower`, `upper`, `p`, and the number of rows `n`.
        """
        self._begin("avgPredictions", rows)
        return self._averages(rows, [AS_THEY_ARE], by)

    def avgComparisons(self, rows: DataFrame, variable: str, by: _By = None) -> "pd.DataFrame":
        """Average how the prediction changes with one unit of the column `variable`.

        The unit is centred on each row's value. Each category is compared with the first, and 1
        with 0 if the column has no other values. The table is that of `avgPredictions`, with a
        column `contrast`.
        """
        self._begin("avgComparisons", rows)
        contrasts = contrasts_of(self._fitted, rows, variable, self._excluded(), is_slope=False)
        return self._averages(rows, contrasts, by)

    def avgSlopes(self, rows: DataFrame, variable: str, by: _By = None) -> "pd.DataFrame":
        """Average the derivative of the prediction by the column `variable`.

        For categories, and for a column of 0 and 1, it is the same as `avgComparisons`.
        """
        self._begin("avgSlopes", rows)
        contrasts = contrasts_of(self._fitted, rows, variable, self._excluded(), is_slope=True)
        return self._averages(rows, contrasts, by)

    def avgCurves(self, rows: DataFrame, variable: str, by: _By = None) -> DataFrame:
        """Average the predictions of these rows as the column `variable` runs over its grid.

        The Spark table has the columns `by`, and `x`, `estimate`, `se`, `lower`, `upper` and the
        number of rows `n`. `by` may name any columns, such as both keys for a pair's whole curve.
        """
        self._begin("avgCurves", rows)
        level = self._value("confidenceLevel")
        return average_curves(self._fitted, rows, variable, by, level, self._excluded())

    def _averages(self, rows: DataFrame, contrasts: Sequence[Contrast], by: _By) -> "pd.DataFrame":
        level = self._value("confidenceLevel")
        return averages(self._fitted, rows, contrasts, by, level, self._excluded())

    def _excluded(self) -> frozenset[str]:
        return excluded_labels(self._fitted, self._value("excludeTerms") or ())

    def simulate(self, rows: DataFrame, draws: int = 1, seed: int = 0) -> DataFrame:
        """Draw labels from the fitted distribution, as the columns `sim_1`, `sim_2` and so on.

        The draws take the estimated coefficients and level effects as given.
        """
        self._begin("simulate", rows)
        return simulate(self._fitted, rows, draws, seed, self._excluded())

    def unseenShares(self, dataset: DataFrame) -> dict[str, float]:
        """For each key, give the share of these rows whose level is null or new to the model."""
        self._begin("unseenShares", dataset)
        return scoring.unseen_shares(self._fitted, dataset, self._value("excludeTerms") or ())

    def effects(self) -> dict[str, DataFrame]:
        """Give the estimated effects as Spark DataFrames, which are computed only when used.

        The dict has `terms`, `coefficients`, `levels`, `curves`, `curve_summary`, `factors`,
        `history` and `fits`. It gives `factor_curves` and a forecast's `elasticities` too, if you
        ask for them by name.
        """
        return EffectsTables(self._effects)

    def _effects(self, names: Sequence[str], run_id: str | None = None) -> dict[str, Content]:
        spark = current_session()
        further_levels = self._kind.further_levels(spark, self._fitted)
        return Effects(self._fitted, spark, run_id).tables(names, further_levels)

    def _effects_write(self, destination: Destination, targets: Mapping[str, Target]) -> Write:
        tables = self._effects(list(targets), destination.run.id)
        return destination.effects(self._fitted.info.fit_id, targets, tables)

    def curves(
        self, term: str, levels: DataFrame | None = None, parameter: str = MEAN
    ) -> DataFrame:
        """Give one term's curves on a grid, with their bands.

        Args:
            term: The term as the summary prints it, such as `vc(s(day), by=store)`.
            levels: The levels to give, in the term's key columns. A `vf` term needs them.
            parameter: The parameter whose formula has the term, such as `scale`.
        """
        self._begin("curves", levels)
        effects = Effects(
            self._fitted, current_session() if levels is None else levels.sparkSession
        )
        return effects.curves_of(self._fitted.effects(term, parameter), levels)

    def changes(
        self, term: str, start: Any = None, end: Any = None, parameter: str = MEAN
    ) -> DataFrame:
        """Give how far each level's curve moved from `start` to `end`, and how sure that is.

        The Spark table has `level`, `start`, `end`, `estimate`, `se`, `lower`, `upper` and `p`.
        Among the levels whose `q` is below 0.05, about 5% at most are expected to be false finds.

        Args:
            term: The term as the summary prints it, such as `vc(s(day), by=store)`.
            start: A number, a date or a time. The default is each level's first training value.
            end: The same. The default is each level's last training value.
            parameter: The parameter whose formula has the term, such as `scale`.
        """
        self._begin("changes")
        effects, level = self._fitted.effects(term, parameter), self._value("confidenceLevel")
        return changes(
            current_session(), self._fitted, effects, start=start, end=end, confidence=level
        )

    def difference(self, term: str, a: Any, b: Any, parameter: str = MEAN) -> DataFrame:
        """Give the curve of level `a` less that of level `b`, with its band, as rows of
        `curves`.

        It includes the difference of the two levels' own effects, if the model has those.
        """
        return Effects(self._fitted, current_session()).difference(
            self._fitted.effects(term, parameter), a, b
        )

    def writeEffects(
        self,
        path: _Path | None = None,
        table: str | None = None,
        mode: str = "overwrite",
        format: str | None = None,
        tables: Sequence[str] | None = None,
        runId: str | None = None,
        keep: int | None = None,
    ) -> list[str]:
        """Write the tables of `effects`, and return their names.

        Args:
            path: A folder, which gets `path/curves` and so on.
            table: In place of `path`, a prefix in the catalog, which gives `table_curves` and so
                on.
            mode: `overwrite`, `append` or `error`.
            format: The format of new tables, such as `delta` or `iceberg`. By default it is
                Parquet for a folder, and the session's for the catalog. A table that is there
                keeps its format, partitions and properties.
            tables: The names of the tables to write, such as `["levels", "curve_summary"]`. The
                default is all but `factor_curves` and `elasticities`. The others are left as they
                are.
            runId: The scheduler's name for this run, which the rows get as `run_id`. Appending it
                again replaces its earlier rows.
            keep: After an append, the tables keep only so many of the latest fits.
        """
        if (path is None) == (table is None):
            raise FaStRError("writeEffects takes either path= or table=.")
        folder = None if path is None else os.fspath(path)
        destination = Destination(current_session(), folder, table, mode, format, Run(runId, keep))
        write = self._effects_write(destination, destination.effects_targets(chosen_tables(tables)))
        write.run()
        return write.titles

    @staticmethod
    def readEffects(path: _Path) -> dict[str, DataFrame]:
        """Read the tables that `writeEffects` wrote to `path`, in Parquet, ORC, Delta or
        Iceberg."""
        return read_effects(current_session(), os.fspath(path))

    def recommend(
        self,
        users: DataFrame,
        k: int = 10,
        time: Any = None,
        exclude: DataFrame | None = None,
        itemCol: str | None = None,
        userCol: str | None = None,
        items: DataFrame | None = None,
        by: str = "prediction",
    ) -> DataFrame:
        """List the `k` best items for each row of `users`, with their `rank` and prediction.

        Args:
            users: The users, with any other columns that the model needs.
            k: The length of each list.
            time: The time to recommend for, if `users` lacks it. The default is the present.
            exclude: The pairs of user and item to leave out, such as the training rows.
            itemCol: The key to rank, if the model has no such Param.
            userCol: The key that `exclude` pairs it with, if the model has no such Param.
            items: The candidates. The default is every known item.
            by: What to rank by: `prediction`, `lower` for the mean's lower band, `popularity` or
                `recent_popularity`.
        """
        self._begin("recommend", users, exclude, items)
        ranking = self._ranking(k, itemCol, userCol, by)
        return recommend(self._fitted, users, ranking, time, exclude, items)

    def _ranking(self, k: int, item: str | None, user: str | None, by: str) -> Ranking:
        keys = item or self._value("itemCol"), user or self._value("userCol")
        name = self._value("predictionCol") or "prediction"
        return Ranking(
            k,
            *keys,
            name,
            by,
            self._value("confidenceLevel"),
            tuple(self._value("excludeTerms") or ()),
            self._value("timeCol"),
        )

    def evaluateRanking(
        self,
        rows: DataFrame,
        k: int = 10,
        exclude: DataFrame | None = None,
        itemCol: str | None = None,
        userCol: str | None = None,
        by: str = "prediction",
    ) -> dict[str, float]:
        """Judge the lists of `recommend` by the held-out events `rows`.

        The dict has `ndcg`, `recall` and `map` at `k`, and popularity's scores as
        `popularity_ndcg` and so on. A model of clicks with a time also has
        `recent_popularity_ndcg` and so on. The other arguments are those of `recommend`.
        """
        self._begin("evaluateRanking", rows, exclude)
        ranking = self._ranking(k, itemCol, userCol, by)
        chosen = self._kind.chosen_pairs(self._fitted, rows)
        return evaluate_ranking(self._fitted, chosen, ranking, exclude)

    def similar(self, key: str, levels: DataFrame | Iterable[Any], k: int = 10) -> DataFrame:
        """For each of these `levels` of the column `key`, list the `k` most similar others.

        The similarity is the cosine of their latent factors. Unknown levels are left out.
        """
        self._begin("similar")
        return similar(current_session(), self._fitted, key, levels, k)

    def foldIn(self, rows: DataFrame) -> "FaStRModel":
        """Return a model that also knows the new levels in these labelled rows.

        All other weights stay as they are, so known levels learn nothing from the rows.
        """
        self._begin("foldIn", rows)
        return self._succeeded_by(self._kind.fold_in(self._fitted, rows, self._choices()))

    def update(self, rows: DataFrame) -> "FaStRModel":
        """Return a forecast or a model of clicks that has also learned from these newer rows.

        Known levels move and new ones are added. What all levels share stays as it is. The rows
        are first checked for drift, as `onDrift` says.
        """
        self._begin("update", rows)
        return self._succeeded_by(self._kind.update(self._fitted, rows, self._choices()))

    def _succeeded_by(self, fitted: Fitted) -> "FaStRModel":
        for caution in fitted.estimates.cautions:
            if caution not in self._fitted.estimates.cautions:
                warn(caution)
        return FaStRModel._of(fitted, self.uid, self._given())

    def plot(
        self,
        term: str = "history",
        parameter: str = MEAN,
        future: DataFrame | None = None,
        highlight: Any = None,
    ) -> "Figure":
        """Draw a term, the `"history"` of the loss, or the `"forecast"`, as a matplotlib figure.

        Name a term as the summary prints it. `parameter` says whose formula has the term, and
        `future` is as in `forecast`. At most 200 curves or 2,000 points are drawn. `highlight`
        lists levels to draw in colour, with their names.
        """
        from fastr_spark.reporting.plots import plot

        if term == "forecast" and term not in self._fitted.estimates.terms:
            self._begin("forecast", future)
            return self._kind.forecast_chart(
                current_session(), self._fitted, future, self._excluded()
            )
        return plot(self._fitted, current_session(), term, parameter, level_texts(highlight))

    def report(self, dataset: DataFrame | None = None, highlight: Any = None) -> str:
        """Return one self-contained HTML page, which opens with the accuracy and with who moved.

        It has a plot of each term, and the summary. Given labelled rows, which are best held out,
        it also has their errors, the findings of `check` and plots of the residuals. `highlight`
        is as in `plot`.
        """
        from fastr_spark.reporting.report import report

        if dataset is not None:
            self._begin("check", dataset)
        spark, excluded = current_session(), self._excluded()
        opening = self._kind.opening_figures(spark, self._fitted, excluded)
        time = self._value("timeCol")
        return report(
            self._fitted,
            spark,
            dataset,
            time=time,
            excluded=excluded,
            opening=opening,
            highlight=level_texts(highlight),
        )

    def newest(self) -> "FaStRModel":
        """Return the model that is now saved where this one was loaded from.

        It has the Params that were set on this one, such as `fitIdCol`. While no other fit has been
        saved there, a call only reads one small file. So a stream can call it for each batch.
        """
        if self._path is None:
            raise FaStRError("newest is for a model that FaStRModel.load has opened.")
        latest = self._successor or self
        if persistence.has_been_replaced(self._path, latest._fitted):
            latest = self._successor = FaStRModel.load(self._path)
        own = {name: value for name, value in self._given().items() if name in AFTER_A_FIT}
        return latest.setParams(**own)

    def write(self) -> MLWriter:
        """Return a writer, as in `model.write().overwrite().save(path)`."""
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader["FaStRModel"]:
        """Return a reader. `FaStRModel.load(path)` opens a model that any release saved."""
        return _Reader()


def compare(*models: FaStRModel) -> "pd.DataFrame":
    """Compare fits to the same rows in a pandas table, as R's `anova` does.

    It has each model's AIC and BIC, and its test against the model before it.
    """
    return comparison([each._fitted for each in models])


class _Writer(MLWriter):
    def __init__(self, model: FaStRModel) -> None:
        super().__init__()
        self.model = model

    def save(self, path: _Path) -> None:
        # Not through the base class, which deletes the old folder first, whatever it holds.
        model = self.model
        face = Face(model.uid, model._given())
        persistence.save(model._fitted, face, os.fspath(path), self.shouldOverwrite)


class _Reader(MLReader[FaStRModel]):
    def load(self, path: _Path) -> FaStRModel:
        fitted, face = persistence.load(os.fspath(path))
        model = FaStRModel._of(fitted, face.uid, face.params)
        model._path = os.fspath(path)
        return model
