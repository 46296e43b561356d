"""The Params of `FaStR` and `FaStRModel`, declared once."""

import math
import os
import re
from collections.abc import Callable
from typing import Any

from pyspark.ml.param import Param, Params, TypeConverters

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.ml.auto.horizon import read_horizon

_Converter = Callable[[Any], Any]
DEFAULTS: dict[str, Any] = {}


def _param(
    name: str, doc: str, convert: _Converter = TypeConverters.toString, default: Any = None
) -> Param:
    def checked(value: Any) -> Any:
        try:
            return convert(value)
        except (TypeError, ValueError) as error:
            raise FaStRError(f"{name}={value!r} is not valid: {error}.") from None

    if default is not None:
        DEFAULTS[name] = default
    param = Param(Params._dummy(), name, doc, checked)
    # For `help()`. Spark's own `explainParams()` adds the default itself.
    param.__doc__ = doc if default is None else f"{doc} The default is {default!r}."
    return param


def _within(convert: _Converter, text: str, test: Callable[[Any], object]) -> _Converter:
    def checked(value: Any) -> Any:
        if not test(converted := convert(value)):
            raise ValueError(f"it must be {text}")
        return converted

    return checked


def _one_of(*choices: str) -> _Converter:
    return _within(TypeConverters.toString, " or ".join(map(repr, choices)), choices.__contains__)


def _model_or_path(value: Any) -> Any:
    return (
        value if isinstance(value, FaStRParams) and hasattr(value, "summary") else os.fspath(value)
    )


def _names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else TypeConverters.toListString(value)


def _horizon(value: Any) -> str | float:
    read_horizon(value)
    return value if isinstance(value, str) else TypeConverters.toFloat(value)


_COUNT = _within(TypeConverters.toInt, "1 or more", lambda n: n >= 1)
_PROBABILITY = _within(TypeConverters.toFloat, "above 0 and below 1", lambda p: 0 < p < 1)


class FaStRParams(Params):
    """Each Param also has the usual `getName()` and `setName(value)`."""

    formula = _param(
        "formula",
        "The model in R's notation, such as 'y ~ s(t) + fac(user)'. It takes the place of the "
        "shorthand.",
    )
    labelCol = _param(
        "labelCol", "The column to predict, unless the formula names it.", default="label"
    )
    userCol = _param(
        "userCol",
        "The column of user ids. With itemCol it is the shorthand for the paper's model, which "
        "has an effect and latent factors for each user and each item.",
    )
    itemCol = _param("itemCol", "The column of item ids, for the shorthand with userCol.")
    timeCol = _param(
        "timeCol",
        "The column of dates, timestamps or numbers. It gives each user, item and pair of the "
        "shorthand a curve, and is the time of a forecast.",
    )
    implicit = _param(
        "implicit",
        "Whether the shorthand also learns from who met which item, whatever the label was.",
        TypeConverters.toBoolean,
        False,
    )
    auto = _param(
        "auto",
        "Whether the fit tries further terms beside the shorthand's, and keeps those that help on "
        "held-out rows.",
        TypeConverters.toBoolean,
        False,
    )
    horizon = _param(
        "horizon",
        "How far ahead to forecast: text such as '13 weeks' or '8 steps', or a number in the "
        "time's units.",
        _horizon,
    )
    keyCols = _param(
        "keyCols",
        "The columns that name a series in a forecast. They take the place of userCol and itemCol.",
        _names,
    )
    covariateCols = _param(
        "covariateCols",
        "Further columns that auto or a forecast may use, such as a price. A forecast needs their "
        "future values.",
        _names,
    )
    holidays = _param(
        "holidays",
        "The country or region whose holidays auto or a forecast allows for, such as 'DE' or "
        "'US-CA'.",
        _within(TypeConverters.toString, "a code such as 'DE'", re.compile(r"[\w -]*").fullmatch),
    )
    family = _param(
        "family",
        "The label's distribution, such as 'gaussian', 'bernoulli', 'poisson', 'negbin', 'gamma' "
        "or 'tweedie'. Use 'clicks' for events without a label.",
        default="gaussian",
    )
    link = _param(
        "link",
        "The link function of the mean, such as 'log' or 'probit'. Each family has a default.",
    )
    weightCol = _param(
        "weightCol", "The column of row weights. weightType says what a weight means."
    )
    weightType = _param(
        "weightType",
        "With 'frequency', a weight repeats its row. With 'precision', it divides the row's "
        "variance, as weights do in R.",
        _one_of("frequency", "precision"),
        "frequency",
    )
    offsetCol = _param(
        "offsetCol",
        "A column that is added to the mean's linear predictor, such as the log of an exposure.",
    )
    trialsCol = _param(
        "trialsCol",
        "The column with the number of trials, where the label counts a binomial's successes.",
    )
    select = _param(
        "select",
        "Whether a smooth may shrink to zero, as under mgcv's select. If unset, it may only in a "
        "model with latent factors.",
        TypeConverters.toBoolean,
    )
    standardErrors = _param(
        "standardErrors",
        "Use 'model' for errors that trust the family's variance, or 'robust' for errors that "
        "hold where it is wrong.",
        _one_of("model", "robust"),
        "model",
    )
    clusterCol = _param(
        "clusterCol",
        "The column to cluster the standard errors by. Rows that share its value may be "
        "correlated.",
    )
    handleInvalid = _param(
        "handleInvalid",
        "With 'skip', the fit drops and counts rows that have a null or NaN. With 'error', it "
        "refuses them.",
        _one_of("skip", "error"),
        "skip",
    )

    solver = _param(
        "solver",
        "'newton' estimates every penalty and gives standard errors. 'adam' takes stochastic "
        "gradient steps under DDP, and can use GPUs.",
        _one_of("newton", "adam"),
        "newton",
    )
    maxIter = _param(
        "maxIter",
        "The most sweeps of newton, or epochs of adam. A fit that stops there gives a "
        "ConvergenceWarning.",
        _COUNT,
        100,
    )
    tol = _param(
        "tol",
        "The change between two iterations below which the fit has converged.",
        _within(TypeConverters.toFloat, "0 or more", lambda tol: tol >= 0),
        1e-4,
    )
    seed = _param(
        "seed",
        "The seed of the starting factors, the held-out rows and the shuffles.",
        _within(TypeConverters.toInt, "a 64-bit integer", lambda n: -(2**63) <= n < 2**63),
        0,
    )
    batchSize = _param(
        "batchSize",
        "The rows of one step of adam over all workers, or the rows that a worker of newton reads "
        "at once. If unset, it follows the data.",
        _COUNT,
    )
    stepSize = _param(
        "stepSize",
        "The first step size of adam. It halves after each epoch that brings no gain.",
        _within(TypeConverters.toFloat, "above 0", lambda size: 0 < size < math.inf),
        0.03,
    )
    patience = _param(
        "patience",
        "How many iterations without a better held-out loss end the search. If unset, it is 5 for "
        "adam, and for newton falls from 6 at 1 M rows to 1 at 6 M.",
        _COUNT,
    )
    validationFraction = _param(
        "validationFraction",
        "The share of rows to hold out and never train on. If unset, the fit holds out what it "
        "needs.",
        _within(TypeConverters.toFloat, "at least 0 and below 1", lambda share: 0 <= share < 1),
    )
    validationIndicatorCol = _param(
        "validationIndicatorCol",
        "A boolean column that is true for the rows to hold out and never train on.",
    )
    initialModel = _param(
        "initialModel",
        "An earlier model, or the path of a saved one, whose weights the fit starts from.",
        _model_or_path,
    )
    numWorkers = _param(
        "numWorkers",
        "The number of training processes. If unset, it follows the estimated work, up to the "
        "cluster's task slots.",
        _COUNT,
    )
    workDir = _param(
        "workDir",
        "A folder for staged rows and checkpoints, which the driver and all executors share. A "
        "cluster of several machines needs one.",
        os.fspath,
    )

    maxRetries = _param(
        "maxRetries",
        "How often a fit that lost a worker starts again from its checkpoint.",
        _within(TypeConverters.toInt, "0 or more", lambda n: n >= 0),
        2,
    )
    excludeTerms = _param(
        "excludeTerms",
        "The terms to leave out of predictions. Without the level terms, a prediction is for a "
        "typical level.",
        _names,
    )
    coldStartStrategy = _param(
        "coldStartStrategy",
        "What transform does with a row that it cannot predict. 'nan' gives it a null, and 'drop' "
        "leaves it out, which Spark's evaluators need.",
        _one_of("nan", "drop"),
        "nan",
    )
    predictionCol = _param(
        "predictionCol",
        "The output column for the predicted mean of the label.",
        default="prediction",
    )
    linkPredictionCol = _param(
        "linkPredictionCol", "An output column for the mean's linear predictor."
    )
    seCol = _param(
        "seCol", "An output column for the standard error of the mean. It is null under adam."
    )
    lowerCol = _param(
        "lowerCol", "An output column for the lower end of the mean's confidence interval."
    )
    upperCol = _param(
        "upperCol", "An output column for the upper end of the mean's confidence interval."
    )
    confidenceLevel = _param(
        "confidenceLevel",
        "The level of the intervals of predictions, coefficients and average effects.",
        _PROBABILITY,
        0.95,
    )
    parametersCol = _param(
        "parametersCol",
        "An output column for a struct of the distribution's parameters, such as its scale.",
    )
    quantilesCol = _param(
        "quantilesCol", "An output column for an array of the label's predicted quantiles."
    )
    quantileProbabilities = _param(
        "quantileProbabilities",
        "The probabilities of the quantiles in quantilesCol and in a forecast.",
        lambda values: [_PROBABILITY(each) for each in TypeConverters.toList(values)],
        [0.05, 0.5, 0.95],
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**DEFAULTS)

    def setParams(self, **values: Any) -> Any:
        """Set Params by name, and return this object. `None` puts one back to its default."""
        for name, value in values.items():
            if name not in NAMES:
                raise TypeError(f"Unknown Param {name!r}. {suggestion(name, NAMES)}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _value(self, name: str) -> Any:
        """`None` for a Param that is unset or empty."""
        value = self.getOrDefault(name) if self.isDefined(name) else None
        return None if isinstance(value, str) and not value else value

    def _given(self) -> dict[str, Any]:
        """The Params that were set, as JSON values."""
        given = {name: self.getOrDefault(name) for name in NAMES if self.isSet(name)}
        return {name: value for name, value in given.items() if not isinstance(value, Params)}


NAMES = [name for name, value in vars(FaStRParams).items() if isinstance(value, Param)]


def _add_accessors(name: str) -> None:
    def get(self: FaStRParams) -> Any:
        return self._value(name)

    def set(self: FaStRParams, value: Any) -> Any:
        return self.setParams(**{name: value})

    for accessor in (get, set):
        verb = accessor.__name__
        accessor.__name__ = verb + name[0].upper() + name[1:]
        accessor.__qualname__ = f"FaStRParams.{accessor.__name__}"
        accessor.__doc__ = f"{verb.title()} `{name}`. {getattr(FaStRParams, name).__doc__}"
        setattr(FaStRParams, accessor.__name__, accessor)


for _name in NAMES:
    _add_accessors(_name)
