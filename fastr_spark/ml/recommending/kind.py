"""The kind of model that learns from clicks."""

from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError
from fastr_spark.formula.parser import shorthand_for_clicks
from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.request import Request, check_inference
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.kind import NO_HORIZON, Kind, Limits
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.recommending.new_events import fold_in_events, update_events
from fastr_spark.ml.recommending.remembered import remembered_levels
from fastr_spark.ml.recommending.tastes import TasteAgreement
from fastr_spark.ml.requests import own_formula, read_request, user_and_item
from fastr_spark.ml.training import fit_on_workers
from fastr_spark.model.click_layout import check_terms
from fastr_spark.model.columns.source import has_column
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.clicks.method import ALTERNATING_SQUARES

_ONLY_RANKS = "A model of clicks has scores that only rank"
_OF_DISTRIBUTIONS = (
    *("seCol", "lowerCol", "upperCol", "confidenceLevel"),
    *("parametersCol", "quantilesCol", "quantileProbabilities"),
)


def _cannot_use(what: str) -> str:
    return f"Family clicks has its own solver and loss, and cannot use {what}."


LIMITS = Limits(
    "a model of clicks",
    refused_methods={
        **dict.fromkeys(("evaluate", "residuals", "check"), f"{_ONLY_RANKS}. Use evaluateRanking."),
        **dict.fromkeys(
            ("avgPredictions", "avgComparisons", "avgSlopes", "avgCurves"),
            f"{_ONLY_RANKS}, and so no average effects.",
        ),
        "simulate": f"{_ONLY_RANKS}, and so no distribution to draw from.",
        "forecast": NO_HORIZON,
    },
    refused_params={
        **{name: _cannot_use(name) for name in ("horizon", "solver", "offsetCol", "trialsCol")},
        **{name: _cannot_use(name) for name in ("keyCols", "covariateCols", "holidays")},
        **dict.fromkeys(
            ("standardErrors", "clusterCol"),
            "Robust and clustered errors do not go with family clicks, which only ranks.",
        ),
    },
    unused_params={
        **dict.fromkeys(_OF_DISTRIBUTIONS, "its scores only rank, and have no distribution"),
        **dict.fromkeys(("auto", "select"), "it always chooses its own terms and penalties"),
        **dict.fromkeys(("stepSize", "patience"), "it has its own solver"),
        "implicit": "all that it learns from is implicit feedback",
        "link": "a score is its own linear predictor",
        "weightType": "a weight only multiplies an event's strength",
    },
)


class Recommending(Kind):
    agreement = TasteAgreement()

    def limits(self, fitted: Fitted) -> Limits:
        return LIMITS

    def request(self, choices: Choices, spark: SparkSession, rows: DataFrame | None) -> Request:
        LIMITS.check_params(choices)
        strength = choices["labelCol"] if "labelCol" in choices.given else None
        own = own_formula(choices)
        text = own or shorthand_for_clicks(strength, *user_and_item(choices), choices["timeCol"])
        request = read_request(choices, text, spark, rows, default_label=strength)
        check_inference(request, obstacle="family clicks, which only ranks")
        check_terms(request.formula)
        if request.roles.offset:
            raise FaStRError(_cannot_use("an offset"))
        if request.formula.serial:
            raise FaStRError(_cannot_use("ar1()"))
        settings = replace(request.settings, solver=ALTERNATING_SQUARES, chooses_rank=not own)
        return replace(request, settings=settings)

    def fit(self, choices: Choices, rows: DataFrame, gate: Gate | None) -> Fitted:
        return fit_on_workers(rows, self.request(choices, rows.sparkSession, rows), choices, gate)

    def fold_in(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        return fold_in_events(fitted, rows, choices)

    def update(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        return update_events(fitted, rows, choices, self.gate(fitted, choices))

    def chosen_pairs(self, fitted: Fitted, rows: DataFrame) -> DataFrame:
        """The events. Rows that come without their strength are all taken for such."""
        source = SparkColumns.of(rows, fitted.spec)
        for name in filter(None, [fitted.roles.label, fitted.roles.weight]):
            needed = columns_of([name], fitted.spec.derived)
            if needed and all(has_column(each, rows.columns) for each in needed):
                rows = rows.where(~source.number(Variable(name)).eqNullSafe(0))
        return rows

    def further_levels(self, spark: SparkSession, fitted: Fitted) -> list[DataFrame]:
        return remembered_levels(spark, fitted)
