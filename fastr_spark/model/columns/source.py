"""The one way in which a column becomes a number, a category or an id.

Fitting, `transform` and `LocalModel` each hand it their columns in the plain form.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from fastr_spark.errors import DataError, suggestion
from fastr_spark.formula.terms import Expression, Key, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import categories, clocks, expressions, holidays
from fastr_spark.model.columns.inputs import CALENDAR_NAMES, NUMBER_KINDS, TIME_KINDS, Input
from fastr_spark.model.columns.plain import Plain


def has_column(name: str, columns: Sequence[str]) -> bool:
    return name.lower() in map(str.lower, columns)


def resolve(name: str, columns: Sequence[str]) -> str:
    """A column's spelling in the data. As in Spark, letter case does not count."""
    matches = [each for each in columns if each.lower() == name.lower()]
    if not matches:
        raise DataError(f"The data has no column {name!r}. {suggestion(name, columns)}")
    if len(matches) > 1:
        raise DataError(
            f"The column name {name!r} is ambiguous: the data has {matches}. Rename one."
        )
    return matches[0]


class Source:
    """Some rows. A name is a column's, or that of one of the formula's `derived` expressions.

    `fetch` gives one of `columns`, and is asked only for those in use. Where a method takes
    `fitted`, that is the kind which the column had in training. Calendars, and times without a
    zone, are those of `time_zone`.
    """

    def __init__(
        self,
        columns: Sequence[str],
        count: int,
        fetch: Callable[[str], Plain],
        time_zone: str,
        derived: Mapping[str, Expression],
    ) -> None:
        self.columns, self.count, self._fetch = columns, count, fetch
        self.time_zone, self.derived = time_zone, derived
        self._known: dict[str, Plain] = {}

    def plain(self, name: str) -> Plain:
        if name not in self._known:
            if name in self.derived:
                self._known[name] = self._computed(self.derived[name])
            else:
                self._known[name] = self._fetch(resolve(name, self.columns))
        return self._known[name]

    def with_column(self, name: str, column: Plain) -> "Source":
        """The same rows, with other values in one column."""

        def fetch(each: str) -> Plain:
            return column if each == name else self._fetch(each)

        return Source(self.columns, self.count, fetch, self.time_zone, self.derived)

    def _computed(self, expression: Expression) -> Plain:
        if expression.function == "factor":
            values = expressions.levels(expression.arguments[0], self)
            return Plain("string", categories.names_of(values, self.time_zone))
        numbers = expressions.evaluate(expression, self)
        if expression.kind == "boolean":
            return Plain("boolean", pa.array(numbers != 0, mask=np.isnan(numbers)))
        return Plain("float", pa.array(numbers))

    def kind(self, name: str) -> str:
        return self.derived[name].kind if name in self.derived else self.plain(name).kind

    def _require(self, name: str, fitted: str, accepted: Sequence[str]) -> None:
        if self.kind(name) not in (*accepted, "null"):
            raise DataError(
                f"Column {name!r} held {fitted} values when the model was fitted, and now holds "
                f"{self.kind(name)} values, which cannot match. Cast it to the same type."
            )

    def amount(self, name: str, role: str) -> Array:
        """(rows,): a label, weight or offset, with NaN for a null."""
        if self.kind(name) not in (*NUMBER_KINDS, "boolean", "null"):
            raise DataError(
                f"The {role} column {name!r} must hold numbers or booleans, not {self.kind(name)} "
                "values. Cast it first."
            )
        return self.plain(name).doubles()

    def number(self, variable: Variable, fitted: str | None = None) -> Array:
        """(rows,), with NaN for a null. Times count days if they were dates, and else seconds."""
        name = variable.column
        if variable.helper:
            return self._calendar(name, variable.helper)
        fitted = fitted or self.kind(name)
        if fitted in TIME_KINDS:
            return self.key(variable, fitted).doubles()
        self._require(name, fitted, (*NUMBER_KINDS, "boolean"))
        return self.plain(name).doubles()

    def _calendar(self, name: str, helper: str) -> Array:
        if self.kind(name) not in (*TIME_KINDS, "null"):
            raise DataError(
                "weekday(), month(), hour() and a season of the calendar need a date or timestamp; "
                f"{name!r} is {self.kind(name)}. Cast it, or give the season a number as its "
                "period."
            )
        times = self.plain(name)
        return np.where(times.missing, np.nan, clocks.calendar(helper, times.clock(self.time_zone)))

    def key(self, variable: Variable, fitted: str | None = None) -> Plain:
        """Values that equal the levels' in a table."""
        name = variable.column
        if variable.helper:
            numbers = self._calendar(name, variable.helper)
            whole = pa.array(np.nan_to_num(numbers).astype(np.int32), mask=np.isnan(numbers))
            if names := CALENDAR_NAMES.get(variable.helper):
                return Plain("string", pa.array(names).take(whole))
            return Plain("integer", whole)
        fitted = fitted or self.kind(name)
        alike = next((each for each in (NUMBER_KINDS, TIME_KINDS) if fitted in each), (fitted,))
        self._require(name, fitted, alike)
        column = self.plain(name)
        return column if fitted == "null" else column.as_kind(fitted, self.time_zone)

    def ids(self, key: Key, kinds: Sequence[str] = ()) -> list[pa.Array]:
        """One array for each part of the key."""
        fitted = dict(zip(key, kinds, strict=False))
        return [self.key(variable, fitted.get(variable)).values for variable in key]

    def category(self, variable: Variable, fitted: str | None = None) -> Plain:
        """As `key`, but that `factor(x)` has the values of x."""
        expression = self.derived.get(variable.column)
        if expression and expression.function == "factor":
            return expressions.levels(expression.arguments[0], self)
        return self.key(variable, fitted)

    def staged(self, each: Input) -> Array:
        """(rows,): NaN for a null number, and -1 for an unknown or null category."""
        if each.levels is None:
            return each.stage(self.number(each.variable, each.kind))
        values = self.category(each.variable, each.kind)
        holiday = holidays.holiday_in(self.derived.get(each.variable.column))
        if holiday is None:
            return categories.positions(values, each.levels, self.time_zone)
        names = [name or "" for name in holidays.todays_names(each.levels, holiday)]
        found = categories.positions(values, names, self.time_zone)
        # A holiday that the fit never saw is an ordinary day.
        ordinary = names.index(holidays.NONE) if holidays.NONE in names else -1
        return np.where((found < 0) & ~values.missing, ordinary, found)
