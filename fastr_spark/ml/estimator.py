"""The `pyspark.ml` Estimator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable, MLWriter
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError, warn
from fastr_spark.formula.parser import shorthand, shorthand_for_clicks
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import Serial, Variable
from fastr_spark.formula.variables import Data, number
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.preparation import check_schema
from fastr_spark.frames.request import Request, check_inference, with_roles
from fastr_spark.frames.sessions import time_zone
from fastr_spark.log import logger
from fastr_spark.ml import fitting, tracking
from fastr_spark.ml.auto.candidates import scan_of
from fastr_spark.ml.auto.course import Course, serial_of
from fastr_spark.ml.model import FaStRModel
from fastr_spark.ml.params import FaStRParams
from fastr_spark.model.binding import read_formula
from fastr_spark.model.click_layout import check_terms
from fastr_spark.model.columns.source import resolve
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.estimates import Errors
from fastr_spark.model.families import CLICKS, choose_family
from fastr_spark.model.families.matching import with_parameters, with_two_levels
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.settings import FOR_CLICKS, Settings

_MODEL_PARAMS = ("formula", "family", "link", "solver")
"""With any of these, a forecast is the model that they describe."""
_EVENT = "(event)"
"""The label of clicks that have none. It is 1."""


class FaStR(
    Estimator[FaStRModel], FaStRParams, DefaultParamsReadable["FaStR"], DefaultParamsWritable
):
    """Fits an additive model with smooth curves, level effects and latent factors to a
    DataFrame.

    Describe the model with a `formula`, or name the columns and let the fit build it. Every
    keyword argument is a Param, and `explainParams()` lists them. `fit(rows)` returns a
    `FaStRModel`.

    >>> FaStR(formula="sales ~ s(day) + fac(store)", family="poisson").fit(sales)
    >>> FaStR(labelCol="rating", userCol="user", itemCol="item", timeCol="ts").fit(ratings)
    >>> FaStR(labelCol="sales", keyCols=["store"], timeCol="day", horizon="4 weeks").fit(sales)
    >>> FaStR(userCol="user", itemCol="item", timeCol="ts", family="clicks").fit(events)
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: DataFrame) -> FaStRModel:
        if not hasattr(dataset, "sparkSession"):
            raise TypeError("fit takes a Spark DataFrame; make one with spark.createDataFrame.")
        spark, initial = dataset.sparkSession, self._value("initialModel")
        request = self._request(spark, dataset)
        if isinstance(initial, str):
            initial = FaStRModel.load(initial)
        workers, work_dir = self._value("numWorkers"), self._value("workDir")
        retries = self._value("maxRetries")

        def fit(rows: DataFrame, own: Request, is_trial: bool) -> Fitted:
            if is_trial:
                return fitting.fit(
                    rows, own, 1 if workers == 1 else None, work_dir, None, retries, True
                )
            return fitting.fit(rows, own, workers, work_dir, initial and initial._fitted, retries)

        horizon = self._value("horizon")
        if horizon or (self._value("auto") and not self._is_for_clicks()):
            check_schema(dataset, request)
            fitted = self._by_filters(dataset, request) or self._by_trials(dataset, request, fit)
        else:
            fitted = fit(dataset, request, False)
        model: FaStRModel = FaStRModel(fitted).setParams(**self._given())
        # As in MLlib. This estimator's Params are then the model's too, as `transform` takes them.
        model._resetUid(self.uid)
        if request.roles.label != _EVENT:
            model.setParams(labelCol=request.roles.label)
        tracking.log_fit(model)
        return model

    def _by_filters(self, dataset: DataFrame, request: Request) -> Fitted | None:
        """None unless the fit is a forecast with only its columns given."""
        horizon, roles = self._value("horizon"), request.roles
        is_plain = not any(self.isSet(name) and self._value(name) for name in _MODEL_PARAMS)
        if not (horizon and is_plain and roles == Roles(roles.label)):
            return None
        from fastr_spark.ml.series.fit import TiedRows, Wish, fit_series  # It loads numba.

        wishes = map(self._value, ("holidays", "numWorkers", "workDir"))
        try:
            fitted = fit_series(
                dataset, request, Wish(self._along(request, dataset), horizon, *wishes)
            )
        except TiedRows as error:
            logger.warning(
                "%s So the fit forecasts a single row, by one model for all series. To forecast "
                "totals, sum the rows first. If they are different series, name all their keys.",
                error,
            )
            return None
        for caution in fitted.estimates.cautions:
            warn(caution)
        return fitted

    def _by_trials(
        self,
        dataset: DataFrame,
        request: Request,
        fit: Callable[[DataFrame, Request, bool], Fitted],
    ) -> Fitted:
        with Workspace(self._value("workDir")) as workspace:
            names = self._used_columns(request, dataset)
            scan = scan_of(dataset, names, request.time_zone, workspace.staging / "input")
            rows = scan.snapshot.frame
            with_formula = partial(self._request, dataset.sparkSession, dataset)
            further = self._resolved("covariateCols", rows), self._value("holidays")
            course, horizon = (
                Course(scan, request, with_formula, fit, *further),
                self._value("horizon"),
            )
            return self._forecasts(course, horizon) if horizon else self._ratings(course)

    def _forecasts(self, course: Course, horizon: str | float) -> Fitted:
        request, chooses = course.request, not self._value("formula")
        is_given = self.isSet("family") or self.isSet("link") or request.roles.offset
        along = self._along(request, course.rows)
        return course.forecasts(horizon, along, chooses, chooses and not is_given)

    def _ratings(self, course: Course) -> Fitted:
        *keys, time = self._columns(course.rows)
        return course.ratings(list(filter(None, keys)), time, self._value("implicit"))

    def _used_columns(self, request: Request, rows: DataFrame) -> list[str]:
        return [
            *request.columns,
            *filter(None, self._columns(rows)),
            *self._resolved("covariateCols", rows),
        ]

    def write(self) -> MLWriter:
        """Return a writer that saves this estimator's Params, as a `Pipeline` does."""
        if isinstance(self._value("initialModel"), FaStRModel):
            raise FaStRError(
                "To save this estimator, save its initialModel and give that path instead."
            )
        return super().write()

    def _resolved(self, name: str, rows: DataFrame) -> list[str]:
        return [resolve(each, rows.columns) for each in self._value(name) or ()]

    def _columns(self, rows: DataFrame) -> list[str | None]:
        """The shorthand's user, item and time, as the data spells them."""
        names = map(self._value, ("userCol", "itemCol", "timeCol"))
        return [name and resolve(name, rows.columns) for name in names]

    def _along(self, request: Request, rows: DataFrame) -> Serial:
        *keys, time = self._columns(rows)
        if self._value("formula") or not time:
            source = SparkColumns(rows, request.time_zone, request.formula.derived)
            return serial_of(request.formula, source, time)
        names = self._resolved("keyCols", rows) or filter(None, keys)
        return Serial(Variable(time), tuple(map(Variable, names)))

    def _is_for_clicks(self) -> bool:
        return choose_family(self._value("family"), self._value("link")).family.name == CLICKS

    def _for_clicks(self, request: Request) -> Request:
        check_terms(request.formula)
        unused = [name for name in ("horizon", "solver") if self.isSet(name)]
        if request.roles.offset:
            unused.append("an offset")
        if request.formula.serial:
            unused.append("ar1()")
        if unused:
            raise FaStRError(
                f"Family clicks has its own solver and loss, and cannot use {unused[0]}."
            )
        settings = replace(
            request.settings, solver=FOR_CLICKS, chooses_rank=not self._value("formula")
        )
        return replace(request, settings=settings)

    def _check_columns(self) -> None:
        """A Param that the fit would not use is an error, since the user counts on it."""
        value = self._value
        for name in filter(value, ("keyCols", "covariateCols", "holidays")):
            if value("formula"):
                raise FaStRError(
                    f"{name} is for fits without a formula. Write its terms into yours."
                )
            if (
                not (value("horizon") or (value("auto") and name != "keyCols"))
                or self._is_for_clicks()
            ):
                raise FaStRError(f"{name} needs horizon{'' if name == 'keyCols' else ' or auto'}.")
        if value("keyCols") and (value("userCol") or value("itemCol")):
            raise FaStRError("Give either keyCols, or userCol and itemCol.")
        if value("holidays") and not value("timeCol"):
            raise FaStRError("holidays needs timeCol.")
        names = [value(each) for each in ("labelCol", "userCol", "itemCol", "timeCol")]
        names = [each.lower() for each in (*names, *(value("keyCols") or ())) if each]
        for name in value("covariateCols") or ():
            if name.lower() in names:
                raise FaStRError(f"{name!r} is the label, the time or a key, and no covariate.")

    def _formula_text(self) -> str:
        text, user, item, time = map(self._value, ("formula", "userCol", "itemCol", "timeCol"))
        horizon = self._value("horizon")
        if text and self._value("auto"):
            raise FaStRError("auto chooses the formula. Give userCol and itemCol instead of one.")
        if text and (user or item or (time and not horizon) or self._value("implicit")):
            raise FaStRError(
                "Give either formula, or userCol, itemCol, timeCol and implicit. In a formula, "
                "implicit feedback is fz(user, item, implicit=True)."
            )
        self._check_columns()
        if text:
            return str(text)
        if horizon:  # The columns from which the fit chooses its terms.
            if not time:
                raise FaStRError("horizon needs timeCol, and keyCols to tell several series apart.")
            keys = ", ".join(map(quote, self._value("keyCols") or filter(None, (user, item))))
            terms = [f"trend({quote(time)})", *map(quote, self._value("covariateCols") or ())]
            terms += [f"fac({keys})"] if keys else []
            return f"{quote(self._value('labelCol'))} ~ " + " + ".join(terms)
        if not (user and item):
            raise FaStRError("Give formula, or labelCol with userCol, itemCol and perhaps timeCol.")
        if self._is_for_clicks():
            label = self._value("labelCol") if self.isSet("labelCol") else None
            return shorthand_for_clicks(label, user, item, time)
        return shorthand(self._value("labelCol"), user, item, time, self._value("implicit"))

    def _request(
        self, spark: SparkSession, rows: DataFrame | None, text: str | None = None
    ) -> Request:
        """Without `rows`, the columns are taken to be as the user spelt them."""
        text = text or self._formula_text()
        family = choose_family(self._value("family"), self._value("link"))
        # Once without the data, so that a typing mistake is never reported as a missing column.
        select, spelling = self._value("select"), Data().resolve
        shrinks = True if select is None and not self._value("formula") else select
        formula = read_formula(text, family.formula_parameters, None, shrinks)
        if rows is not None:
            spelling = partial(resolve, columns=rows.columns)
        given = map(self._value, ("weightCol", "offsetCol", "trialsCol", "validationIndicatorCol"))
        others = [name and spelling(name) for name in given]
        cluster = self._value("clusterCol") and spelling(self._value("clusterCol"))
        is_clicks = family.family.name == CLICKS
        has_label = formula.label or self.isSet("labelCol") or not is_clicks
        label = (formula.label or spelling(self._value("labelCol"))) if has_label else _EVENT
        if rows is not None:
            free = [name for name in rows.columns if name not in (label, *others)]
            kind = SparkColumns(rows, "UTC", {}).kind
            data = Data(spelling, kind, [name for name in free if name != cluster])
            formula = read_formula(text, family.formula_parameters, data, shrinks)
            if has_label:
                formula = with_two_levels(formula, formula.label or label, family, kind)
        formula, family = with_parameters(formula, family)
        if not has_label:
            formula = replace(formula, derived=formula.derived | {_EVENT: number(1.0)})
        formula, roles = with_roles(formula, Roles(formula.label or label, *others))
        if roles.trials and not family.family.takes_trials:
            raise FaStRError(
                f"trialsCol and cbind() are for family 'binomial', not {family.family.name!r}."
            )
        names = ("solver", "maxIter", "tol", "seed", "batchSize", "stepSize", "patience")
        request = Request(
            text,
            formula,
            family,
            roles,
            replace(
                Settings(*map(self._value, names)), errors=Errors(self._value("standardErrors"))
            ),
            time_zone=time_zone(spark),
            validation_fraction=self._value("validationFraction"),
            refuses_missing=self._value("handleInvalid") == "error",
            weight_type=self._given().get("weightType"),
            cluster=(Variable(cluster),) if cluster else (),
            select=select,
        )
        check_inference(request, chooses=bool(self._value("auto") or self._value("horizon")))
        if formula.remembering and not is_clicks:
            raise FaStRError(f"{formula.remembering[0]} is a term of family='clicks'.")
        return self._for_clicks(request) if is_clicks else request
