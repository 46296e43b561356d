"""The Params that several kinds of model use. Each kind's folder has those that are its own."""

import os
import re
from typing import Any

from pyspark.ml import Model
from pyspark.ml.param import TypeConverters

from fastr_spark.ml.param_sets import COUNT, ParamSet, declared, names, one_of, within

_PROBABILITY = within(TypeConverters.toFloat, "above 0 and below 1", lambda p: 0 < p < 1)


def _model_or_path(value: Any) -> Any:
    return value if isinstance(value, Model) and isinstance(value, ParamSet) else os.fspath(value)


class CommonParams(ParamSet):
    """Those of every kind."""

    formula = declared(
        "formula",
        "The model in R's notation, such as 'y ~ s(t) + fac(user)'. It takes the place of the "
        "shorthand.",
    )
    labelCol = declared(
        "labelCol", "The column to predict, unless the formula names it.", default="label"
    )
    timeCol = declared(
        "timeCol",
        "The column of dates, timestamps or numbers. It gives each user, item and pair of the "
        "shorthand a curve, and is the time of a forecast.",
    )
    weightCol = declared(
        "weightCol", "The column of row weights. weightType says what a weight means."
    )
    handleInvalid = declared(
        "handleInvalid",
        "With 'skip', the fit drops and counts rows that have a null or NaN. With 'error', it "
        "refuses them.",
        one_of("skip", "error"),
        "skip",
    )
    initialModel = declared(
        "initialModel",
        "An earlier model, or the path of a saved one. The rows are checked against it for drift. "
        "The fit then starts from its weights, unless it is a forecast by the filters.",
        _model_or_path,
    )
    onDrift = declared(
        "onDrift",
        "What happens if the rows are too unlike those of initialModel, or of the model that they "
        "update: 'warn', 'error' or 'ignore'.",
        one_of("warn", "error", "ignore"),
        "warn",
    )
    numWorkers = declared(
        "numWorkers",
        "The number of training processes. If unset, it follows the estimated work, up to the "
        "cluster's task slots.",
        COUNT,
    )
    workDir = declared(
        "workDir",
        "A folder for staged rows and checkpoints, wherever Spark reaches. With it, a fit that is "
        "run again resumes. If unset, the fit finds a place by itself.",
        os.fspath,
    )
    excludeTerms = declared(
        "excludeTerms",
        "The terms to leave out of predictions. Without the level terms, a prediction is for a "
        "typical level.",
        names,
    )
    coldStartStrategy = declared(
        "coldStartStrategy",
        "What transform does with a row that it cannot predict. 'nan' gives it a null, and 'drop' "
        "leaves it out, which Spark's evaluators need.",
        one_of("nan", "drop"),
        "nan",
    )
    predictionCol = declared(
        "predictionCol",
        "The output column for the predicted mean of the label.",
        default="prediction",
    )
    fitIdCol = declared("fitIdCol", "An output column for the fit_id of the model.")


class PairParams(ParamSet):
    """The keys of a model of users and items."""

    userCol = declared(
        "userCol",
        "The column of user ids. With itemCol it is the shorthand for the paper's model, which "
        "has an effect and latent factors for each user and each item.",
    )
    itemCol = declared("itemCol", "The column of item ids, for the shorthand with userCol.")


class WorkerParams(ParamSet):
    """How the workers train."""

    maxIter = declared(
        "maxIter",
        "The most sweeps of newton, or epochs of adam. A fit that stops there gives a "
        "ConvergenceWarning.",
        COUNT,
        100,
    )
    tol = declared(
        "tol",
        "The change between two iterations below which the fit has converged.",
        within(TypeConverters.toFloat, "0 or more", lambda tol: tol >= 0),
        1e-4,
    )
    seed = declared(
        "seed",
        "The seed of the starting factors, the held-out rows and the shuffles.",
        within(TypeConverters.toInt, "a 64-bit integer", lambda n: -(2**63) <= n < 2**63),
        0,
    )
    batchSize = declared(
        "batchSize",
        "The rows of one step of adam over all workers, or the rows that a worker of newton reads "
        "at once. If unset, it follows the data.",
        COUNT,
    )
    validationFraction = declared(
        "validationFraction",
        "The share of rows to hold out and never train on. If unset, the fit holds out what it "
        "needs.",
        within(TypeConverters.toFloat, "at least 0 and below 1", lambda share: 0 <= share < 1),
    )
    validationIndicatorCol = declared(
        "validationIndicatorCol",
        "A boolean column that is true for the rows to hold out and never train on.",
    )
    maxRetries = declared(
        "maxRetries",
        "How often a fit that lost a worker starts again from its checkpoint.",
        within(TypeConverters.toInt, "0 or more", lambda n: n >= 0),
        2,
    )


class LabelParams(ParamSet):
    """Those of a model that predicts a label, and has a distribution for it."""

    family = declared(
        "family",
        "The label's distribution, such as 'gaussian', 'bernoulli', 'poisson', 'negbin', 'gamma' "
        "or 'tweedie'. Use 'clicks' for events without a label.",
        default="gaussian",
    )
    link = declared(
        "link",
        "The link function of the mean, such as 'log' or 'probit'. Each family has a default.",
    )
    weightType = declared(
        "weightType",
        "With 'frequency', a weight repeats its row. With 'precision', it divides the row's "
        "variance, as weights do in R.",
        one_of("frequency", "precision"),
        "frequency",
    )
    offsetCol = declared(
        "offsetCol",
        "A column that is added to the mean's linear predictor, such as the log of an exposure.",
    )
    trialsCol = declared(
        "trialsCol",
        "The column with the number of trials, where the label counts a binomial's successes.",
    )
    covariateCols = declared(
        "covariateCols",
        "Further columns that auto or a forecast may use, such as a price. A forecast needs their "
        "future values.",
        names,
    )
    holidays = declared(
        "holidays",
        "The country or region whose holidays auto or a forecast allows for, such as 'DE' or "
        "'US-CA'.",
        within(TypeConverters.toString, "a code such as 'DE'", re.compile(r"[\w -]*").fullmatch),
    )
    linkPredictionCol = declared(
        "linkPredictionCol", "An output column for the mean's linear predictor."
    )
    seCol = declared(
        "seCol", "An output column for the standard error of the mean. It is null under adam."
    )
    lowerCol = declared(
        "lowerCol", "An output column for the lower end of the mean's confidence interval."
    )
    upperCol = declared(
        "upperCol", "An output column for the upper end of the mean's confidence interval."
    )
    confidenceLevel = declared(
        "confidenceLevel",
        "The level of the intervals of predictions, coefficients and average effects.",
        _PROBABILITY,
        0.95,
    )
    parametersCol = declared(
        "parametersCol",
        "An output column for a struct of the distribution's parameters, such as its scale.",
    )
    quantilesCol = declared(
        "quantilesCol", "An output column for an array of the label's predicted quantiles."
    )
    quantileProbabilities = declared(
        "quantileProbabilities",
        "The probabilities of the quantiles in quantilesCol and in a forecast.",
        lambda values: [_PROBABILITY(each) for each in TypeConverters.toList(values)],
        [0.05, 0.5, 0.95],
    )
