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
    return Param(Params._dummy(), name, doc, checked)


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

    formula = _param("formula", "The model, such as 'y ~ s(t) + fac(user)'.")
    labelCol = _param("labelCol", "The label, unless the formula names it.", default="label")
    userCol = _param("userCol", "With itemCol, the shorthand for the paper's model.")
    itemCol = _param("itemCol", "With userCol, the shorthand for the paper's model.")
    timeCol = _param("timeCol", "Adds the shorthand's time terms.")
    implicit = _param(
        "implicit", "Adds implicit feedback to the shorthand.", TypeConverters.toBoolean, False
    )
    auto = _param(
        "auto",
        "Chooses the shorthand's further terms on held-out rows.",
        TypeConverters.toBoolean,
        False,
    )
    horizon = _param(
        "horizon",
        "How far ahead to forecast: '13 weeks', or a number in the time's units.",
        _horizon,
    )
    keyCols = _param(
        "keyCols",
        "With horizon, in place of userCol and itemCol: the columns that name a series.",
        _names,
    )
    covariateCols = _param(
        "covariateCols",
        "With auto or horizon: further columns, known ahead, that the fit may use.",
        _names,
    )
    holidays = _param(
        "holidays",
        "With auto or horizon: the country whose holidays count, such as 'DE' or 'US-CA'.",
        _within(TypeConverters.toString, "a code such as 'DE'", re.compile(r"[\w -]*").fullmatch),
    )
    family = _param("family", "The label's distribution.", default="gaussian")
    link = _param("link", "The mean's link, if not the family's default.")
    weightCol = _param("weightCol", "Each row's weight; see weightType.")
    weightType = _param(
        "weightType",
        "'frequency': a weight repeats its row. 'precision': as R's weights=.",
        _one_of("frequency", "precision"),
        "frequency",
    )
    offsetCol = _param("offsetCol", "Added to the mean's linear predictor.")
    trialsCol = _param(
        "trialsCol", "For family binomial: the trials that the label counts successes in."
    )
    select = _param(
        "select",
        "Lets smooths shrink to zero, as in mgcv. If unset, only a model with factors does.",
        TypeConverters.toBoolean,
    )
    standardErrors = _param(
        "standardErrors",
        "'model', or 'robust' for errors that hold where the family's variance is wrong.",
        _one_of("model", "robust"),
        "model",
    )
    clusterCol = _param(
        "clusterCol", "Gives clustered errors: rows with one value here may be correlated."
    )
    handleInvalid = _param(
        "handleInvalid", "What fit does with null or NaN rows.", _one_of("skip", "error"), "skip"
    )

    solver = _param("solver", "'newton' or 'adam'.", _one_of("newton", "adam"), "newton")
    maxIter = _param("maxIter", "The most sweeps or epochs.", _COUNT, 100)
    tol = _param(
        "tol",
        "The change below which a fit has converged.",
        _within(TypeConverters.toFloat, "0 or more", lambda tol: tol >= 0),
        1e-4,
    )
    seed = _param(
        "seed",
        "For the starting factors, the held-out rows and the shuffles.",
        _within(TypeConverters.toInt, "a 64-bit integer", lambda n: -(2**63) <= n < 2**63),
        0,
    )
    batchSize = _param("batchSize", "Rows in a minibatch; chosen from the data if unset.", _COUNT)
    stepSize = _param(
        "stepSize",
        "Adam's first step size.",
        _within(TypeConverters.toFloat, "above 0", lambda size: 0 < size < math.inf),
        0.03,
    )
    patience = _param(
        "patience", "Iterations without a better held-out loss before stopping.", _COUNT
    )
    validationFraction = _param(
        "validationFraction",
        "The share of rows to hold out; chosen from the data if unset.",
        _within(TypeConverters.toFloat, "at least 0 and below 1", lambda share: 0 <= share < 1),
    )
    validationIndicatorCol = _param("validationIndicatorCol", "True for the rows to hold out.")
    initialModel = _param(
        "initialModel", "A model, or a saved one's path, to start from.", _model_or_path
    )
    numWorkers = _param("numWorkers", "Training processes; chosen from the data if unset.", _COUNT)
    workDir = _param("workDir", "A folder that the driver and all executors share.", os.fspath)

    maxRetries = _param(
        "maxRetries",
        "How often a fit that lost a worker starts again from its checkpoint.",
        _within(TypeConverters.toInt, "0 or more", lambda n: n >= 0),
        2,
    )
    excludeTerms = _param(
        "excludeTerms",
        "Terms to leave out of predictions, as for the population.",
        _names,
    )
    coldStartStrategy = _param(
        "coldStartStrategy",
        "For rows without a prediction. 'nan': transform gives them a null. 'drop': it omits them.",
        _one_of("nan", "drop"),
        "nan",
    )
    predictionCol = _param("predictionCol", "Output: the mean.", default="prediction")
    linkPredictionCol = _param("linkPredictionCol", "Output: the mean's linear predictor.")
    seCol = _param("seCol", "Output: the standard error of the mean.")
    lowerCol = _param("lowerCol", "Output: the lower end of the mean's interval.")
    upperCol = _param("upperCol", "Output: the upper end of the mean's interval.")
    confidenceLevel = _param("confidenceLevel", "Of that interval.", _PROBABILITY, 0.95)
    parametersCol = _param("parametersCol", "Output: a struct of the distribution's parameters.")
    quantilesCol = _param("quantilesCol", "Output: an array of the label's predictive quantiles.")
    quantileProbabilities = _param(
        "quantileProbabilities",
        "Of those quantiles.",
        lambda values: [_PROBABILITY(each) for each in TypeConverters.toList(values)],
        [0.05, 0.5, 0.95],
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**DEFAULTS)

    def setParams(self, **values: Any) -> Any:
        """Set Params by name. `None` puts one back to its default."""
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
    suffix = name[0].upper() + name[1:]
    setattr(FaStRParams, f"get{suffix}", lambda self: self._value(name))
    setattr(FaStRParams, f"set{suffix}", lambda self, value: self.setParams(**{name: value}))


for _name in NAMES:
    _add_accessors(_name)
