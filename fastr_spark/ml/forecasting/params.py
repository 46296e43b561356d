"""The Params of a forecast."""

from typing import Any

from pyspark.ml.param import TypeConverters

from fastr_spark.ml.forecasting.horizon import read_horizon
from fastr_spark.ml.param_sets import declared, names
from fastr_spark.ml.params import CommonParams, LabelParams


def _horizon(value: Any) -> str | float:
    read_horizon(value)
    return value if isinstance(value, str) else TypeConverters.toFloat(value)


class ForecastParams(LabelParams, CommonParams):
    horizon = declared(
        "horizon",
        "How far ahead to forecast: text such as '13 weeks' or '8 steps', or a number in the "
        "time's units.",
        _horizon,
    )
    keyCols = declared(
        "keyCols",
        "The columns that name a series in a forecast. Without any, all rows are one series.",
        names,
    )
