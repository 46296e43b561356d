"""The columns of a pandas DataFrame, read as `SparkSource` reads Spark's."""

import datetime
import decimal
from collections.abc import Callable, Mapping
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Expression, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.coding import CALENDAR_NAMES
from fastr_spark.model.columns.expressions import evaluate
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS, Input
from fastr_spark.model.columns.staging import ARRAY_STEPS, Source, resolve
from fastr_spark.scoring.local.time_zones import python_zone

_DAY = 86400
_OBJECT_KINDS = (
    ((bool, np.bool_), "boolean"),
    ((int, np.integer), "integer"),
    ((float, np.floating), "float"),
    (decimal.Decimal, "decimal"),
    (str, "string"),
    ((bytes, bytearray), "binary"),
    (datetime.datetime, "timestamp_ntz"),
    (datetime.date, "date"),
)


def _compared(compare: Callable[[Any, Any], Any]) -> Callable[[Array, Array], Array]:
    def call(left: Array, right: Array) -> Array:
        known, found = ~(pd.isna(left) | pd.isna(right)), np.full(len(left), np.nan)
        found[known] = compare(left[known], right[known])
        return found

    return call


def _number_text(values: Array) -> Array:
    texts = [
        None if np.isnan(x) else f"{x:.0f}" if x % 1 == 0 else repr(x) for x in values.tolist()
    ]
    return np.array(texts, object)


_COMPARISONS = {"<": lt, ">": gt, "<=": le, ">=": ge, "==": eq, "!=": ne}
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("abs", "sin", "cos", "sqrt", "floor")},
    **{mark: _compared(compare) for mark, compare in _COMPARISONS.items()},
    "log": lambda x: np.log(np.where(x > 0, x, np.nan)),
    "log1p": lambda x: np.log1p(np.where(x > -1, x, np.nan)),
    "^": lambda x, power: x**power + 0 * x + 0 * power,
    "ifelse": lambda test, yes, no: np.where(test != 0, yes, no) + 0 * test,
    "truth": lambda x: (x != 0) + 0 * x,
    **ARRAY_STEPS,
    "text": _number_text,
}


class PandasSource(Source):
    """Times without a zone are on the clock of `time_zone`, as Spark takes them from pandas."""

    def __init__(
        self, frame: pd.DataFrame, time_zone: str, derived: Mapping[str, Expression]
    ) -> None:
        self.frame, self.time_zone, self.derived = frame, python_zone(time_zone), derived
        self.names = list(map(str, frame.columns))
        self._columns: dict[str, pd.Series] = {}

    def _column(self, name: str) -> pd.Series:
        if name not in self._columns:
            found = self.frame[resolve(name, self.names)]
            self._columns[name] = found.astype(object) if found.dtype.name == "category" else found
        return self._columns[name]

    def kind(self, name: str) -> str:
        if name in self.derived:
            return self.derived[name].kind
        column = self._column(name)
        if column.dtype.kind == "M":
            return "timestamp" if getattr(column.dtype, "tz", None) else "timestamp_ntz"
        if known := {"b": "boolean", "i": "integer", "u": "integer", "f": "float"}.get(
            column.dtype.kind
        ):
            return known
        for value in column.to_numpy()[~pd.isna(column.to_numpy())][:1]:
            for types, kind in _OBJECT_KINDS:
                if isinstance(value, types):
                    return kind
            raise DataError(
                f"Column {name!r} holds {type(value).__name__} values, which no model takes."
            )
        return "null"

    def _floats(self, name: str) -> Array:
        if name in self.derived:
            return np.asarray(evaluate(self.derived[name], self))
        return self._column(name).to_numpy(np.float64, na_value=np.nan)

    def amount(self, name: str, role: str) -> Array:
        self.require_amount(name, role)
        return self._floats(name)

    def _times(self, name: str, on_the_clock: bool) -> Array:
        """Seconds since 1970: on the clock of the model's time zone, or as instants."""
        column = self._column(name)
        times = pd.DatetimeIndex(column)
        if times.tz is not None:
            times = times.tz_convert(self.time_zone if on_the_clock else "UTC").tz_localize(None)
        elif not on_the_clock:
            local = times.tz_localize(self.time_zone, ambiguous=True, nonexistent="shift_forward")
            times = local.tz_convert(None)
        return np.asarray((times.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"))

    def _calendar(self, variable: Variable) -> Array:
        self.require(variable.column, "date", TIME_KINDS)
        seconds = self._times(variable.column, on_the_clock=True)
        if variable.helper == "hour":
            return seconds % _DAY / 3600
        days = np.floor(seconds / _DAY)
        if variable.helper == "weekday":
            return (days + 3) % 7
        if variable.helper == "day_of_week":
            return (seconds / _DAY + 3) % 7
        months = np.nan_to_num(days).astype("datetime64[D]").astype("datetime64[M]")
        first, after = (each.astype("datetime64[D]").astype(int) for each in (months, months + 1))
        month, share = (
            months.astype(int) % 12 + 0 * days,
            (seconds / _DAY - first) / (after - first),
        )
        return {"month": month, "share_of_month": share}.get(str(variable.helper), month + share)

    def number(self, variable: Variable, fitted: str | None = None) -> Array:
        name = variable.column
        if variable.helper:
            return self._calendar(variable)
        fitted = fitted or self.kind(name)
        self.require(
            name, fitted, TIME_KINDS if fitted in TIME_KINDS else (*NUMBER_KINDS, "boolean")
        )
        if fitted not in TIME_KINDS:
            return self._floats(name)
        seconds = self._times(name, on_the_clock=fitted != "timestamp")
        return np.floor(seconds / _DAY) if fitted == "date" else seconds

    def key(self, variable: Variable, fitted: str | None = None) -> Array:
        """Objects that equal the level's in a table whose column was of the kind `fitted`."""
        name = variable.column
        if variable.helper:
            names = CALENDAR_NAMES.get(variable.helper, range(24))
            return np.array(
                [None if np.isnan(n) else names[int(n)] for n in self._calendar(variable)], object
            )
        fitted = fitted or self.kind(name)
        if fitted in TIME_KINDS:
            return self.number(variable, fitted)
        self.require(name, fitted, NUMBER_KINDS if fitted in NUMBER_KINDS else (fitted,))
        if name in self.derived:
            return np.asarray(evaluate(self.derived[name], self))
        return self._column(name).to_numpy()

    def category(self, variable: Variable, fitted: str | None = None) -> Array:
        kind = "string" if variable.helper else fitted or self.kind(variable.column)
        spell: Callable[[Any], str] = {
            "boolean": lambda value: str(bool(value)).lower(),
            "binary": lambda value: bytes(value).hex().upper(),
            "date": lambda days: str(np.datetime64(int(days), "D")),
            "integer": lambda value: str(int(value)),
        }.get(kind, str)
        values = self.key(variable, fitted)
        return np.array(
            [None if null else spell(x) for x, null in zip(values, pd.isna(values), strict=True)],
            object,
        )

    def position(self, each: Input) -> Array:
        places = {level: number for number, level in enumerate(each.levels or ())}
        return np.array(
            [places.get(text, -1) for text in self.category(each.variable, each.kind)], float
        )

    def statistic(self, name: str, values: Array) -> float:
        return float(pd.Series(values).agg({"sd": "std"}.get(name, name)))

    def constant(self, value: float | str | None) -> Array:
        return np.full(len(self.frame), value, object if isinstance(value, str) else float)

    def call(self, function: str, *arguments: Array) -> Array:
        with np.errstate(all="ignore"):
            return _FUNCTIONS[function](*arguments)
