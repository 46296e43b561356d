"""The kind of model that predicts a label from a formula, or from the shorthand."""

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError
from fastr_spark.formula.parser import shorthand
from fastr_spark.frames.request import Request, refuse_robust_errors
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.kind import NO_HORIZON, NO_UPDATE, Kind, Limits
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.regression.auto import fit_with_chosen_terms
from fastr_spark.ml.requests import check_covariates, labelled_request, own_formula, user_and_item
from fastr_spark.ml.training import fit_on_workers
from fastr_spark.storage.fitted import Fitted

LIMITS = Limits(
    "a regression",
    refused_methods={"forecast": NO_HORIZON, "update": NO_UPDATE},
    refused_params={"keyCols": "keyCols needs horizon."},
    switching_params={"horizon": "a forecast"},
)


class Regression(Kind):
    def limits(self, fitted: Fitted) -> Limits:
        return LIMITS.under_solver(fitted.estimates.solver)

    def request(self, choices: Choices, spark: SparkSession, rows: DataFrame | None) -> Request:
        request = labelled_request(
            choices, own_formula(choices) or _shorthand(choices), spark, rows
        )
        if choices["auto"]:
            refuse_robust_errors(request, "auto, which is for predicting. Write a formula instead")
        return request

    def fit(self, choices: Choices, rows: DataFrame, gate: Gate | None) -> Fitted:
        request = self.request(choices, rows.sparkSession, rows)
        fit = fit_with_chosen_terms if choices["auto"] else fit_on_workers
        return fit(rows, request, choices, gate)


def _shorthand(choices: Choices) -> str:
    LIMITS.check_params(choices)
    for name in ("covariateCols", "holidays"):
        if name in choices.changed and not choices["auto"]:
            raise FaStRError(f"{name} needs horizon or auto.")
    check_covariates(choices)
    user, item = user_and_item(choices)
    return shorthand(choices["labelCol"], user, item, choices["timeCol"], choices["implicit"])
