"""From a user's Params and a formula's text to a `Request`."""

from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import Formula, Variable
from fastr_spark.formula.variables import Data, number
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.request import Request, check_inference, with_roles
from fastr_spark.frames.sessions import time_zone
from fastr_spark.ml.param_sets import Choices
from fastr_spark.model.binding import read_formula
from fastr_spark.model.columns.source import resolve
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.estimates import Errors
from fastr_spark.model.families import choose_family
from fastr_spark.model.families.matching import with_parameters, with_two_levels
from fastr_spark.train.settings import Settings

NO_LABEL = "(event)"
"""Stands for the label of rows that have none. It is 1."""
_ROLE_PARAMS = ("weightCol", "offsetCol", "trialsCol", "validationIndicatorCol")


def labelled_request(
    choices: Choices, text: str, spark: SparkSession, rows: DataFrame | None
) -> Request:
    """For a model that predicts a label."""
    request = read_request(choices, text, spark, rows, default_label=choices["labelCol"])
    check_inference(request)
    if request.formula.remembering:
        raise FaStRError(f"{request.formula.remembering[0]} is a term of family='clicks'.")
    return request


def read_request(
    choices: Choices,
    text: str,
    spark: SparkSession,
    rows: DataFrame | None,
    *,
    default_label: str | None,
) -> Request:
    """Without `rows`, the columns are taken to be as the user spelt them.

    `default_label` serves a formula that names none. If that is None too, the label is 1.
    """
    family = choose_family(choices["family"], choices["link"])
    is_shorthand = not choices["formula"]
    shrinks = True if choices["select"] is None and is_shorthand else choices["select"]
    # Once without the data, so that a typing mistake is never reported as a missing column.
    formula = read_formula(text, family.formula_parameters, None, shrinks)
    spelling = Data().resolve if rows is None else partial(resolve, columns=rows.columns)
    role_columns = [choices[name] and spelling(choices[name]) for name in _ROLE_PARAMS]
    cluster = choices["clusterCol"] and spelling(choices["clusterCol"])
    label = formula.label or (spelling(default_label) if default_label else None)
    if rows is not None:
        free = [name for name in rows.columns if name not in (label, cluster, *role_columns)]
        kind = SparkColumns(rows, "UTC", {}).kind
        formula = read_formula(text, family.formula_parameters, Data(spelling, kind, free), shrinks)
        if label:
            formula = with_two_levels(formula, formula.label or label, family, kind)
    formula, family = with_parameters(formula, family)
    if not label:
        formula = _with_a_label_of_1(formula)
    formula, roles = with_roles(formula, Roles(formula.label or label or NO_LABEL, *role_columns))
    if roles.trials and not family.family.takes_trials:
        raise FaStRError(
            f"trialsCol and cbind() are for family 'binomial', not {family.family.name!r}."
        )
    return Request(
        text,
        formula,
        family,
        roles,
        _settings(choices),
        time_zone=time_zone(spark),
        validation_fraction=choices["validationFraction"],
        refuses_missing=choices["handleInvalid"] == "error",
        weight_type=choices["weightType"] if "weightType" in choices.given else None,
        cluster=(Variable(cluster),) if cluster else (),
        select=choices["select"],
        time=choices["timeCol"] and spelling(choices["timeCol"]),
    )


def _with_a_label_of_1(formula: Formula) -> Formula:
    return replace(formula, derived=formula.derived | {NO_LABEL: number(1.0)})


def _settings(choices: Choices) -> Settings:
    return Settings(
        solver=choices["solver"],
        max_iter=choices["maxIter"],
        tol=choices["tol"],
        seed=choices["seed"],
        batch_size=choices["batchSize"],
        step_size=choices["stepSize"],
        patience=choices["patience"],
        errors=Errors(choices["standardErrors"]),
    )


def own_formula(choices: Choices, *, beside: tuple[str, ...] = ()) -> str | None:
    """The user's formula, if there is one.

    The Params from which a fit would write its own are errors then, but for those `beside` it.
    """
    if not choices["formula"]:
        return None
    if choices["auto"]:
        raise FaStRError("auto chooses the formula. Give userCol and itemCol instead of one.")
    if choices.changed & {"userCol", "itemCol", "timeCol", "implicit"} - set(beside):
        raise FaStRError(
            "Give either formula, or userCol, itemCol, timeCol and implicit. In a formula, "
            "implicit feedback is fz(user, item, implicit=True)."
        )
    for name in ("keyCols", "covariateCols", "holidays"):
        if name in choices.changed:
            raise FaStRError(f"{name} is for fits without a formula. Write its terms into yours.")
    return str(choices["formula"])


def user_and_item(choices: Choices) -> tuple[str, str]:
    if not (choices["userCol"] and choices["itemCol"]):
        raise FaStRError("Give formula, or labelCol with userCol, itemCol and perhaps timeCol.")
    return choices["userCol"], choices["itemCol"]


def check_covariates(choices: Choices) -> None:
    if choices["holidays"] and not choices["timeCol"]:
        raise FaStRError("holidays needs timeCol.")
    others = [choices[name] for name in ("labelCol", "userCol", "itemCol", "timeCol")]
    taken = [name.lower() for name in (*others, *(choices["keyCols"] or ())) if name]
    for name in choices["covariateCols"] or ():
        if name.lower() in taken:
            raise FaStRError(f"{name!r} is the label, the time or a key, and no covariate.")


def columns_in(rows: DataFrame, choices: Choices, *params: str) -> list[str]:
    """The columns that these Params name, as the rows spell them."""
    values = filter(None, (choices[name] for name in params))
    names = [name for each in values for name in ([each] if isinstance(each, str) else each)]
    return [resolve(name, rows.columns) for name in names]
