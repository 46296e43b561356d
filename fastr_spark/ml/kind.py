"""What a kind of model must do. `kinds.py` picks one for a fit, or for a stored model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError
from fastr_spark.frames.request import Request
from fastr_spark.ml.drift.agreement import Agreement, LabelAgreement
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.fold_in import add_new_levels
from fastr_spark.ml.param_sets import Choices
from fastr_spark.scoring.residuals import residuals
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.settings import METHODS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Scoring = Callable[[DataFrame, str], DataFrame]
"""The model's `transform` of some rows, with the quantiles in a column of this name."""

NO_HORIZON = (
    "This model was fitted without horizon, so it has no series to forecast. Fit it again with "
    "FaStRForecaster and a horizon, such as '13 weeks'."
)
NO_UPDATE = (
    "update is for family clicks, and for a forecast that was fitted with only its columns and "
    "horizon. For this model, foldIn adds new levels, and a fit with it as initialModel learns "
    "from all rows."
)


@dataclass(frozen=True)
class Limits:
    """What one sort of model cannot do. The manual's table of kinds is made from these."""

    title: str
    """As in "has no effect on ..."."""
    refused_methods: Mapping[str, str] = field(default_factory=dict)
    """By name: the error, which says what to do instead."""
    refused_params: Mapping[str, str] = field(default_factory=dict)
    """By name: the error, for those that the user must not count on."""
    unused_params: Mapping[str, str] = field(default_factory=dict)
    """By name: the reason, to follow "since". Setting one gives a warning."""
    switching_params: Mapping[str, str] = field(default_factory=dict)
    """By name: the sort of model that the fit gives instead."""

    def under_solver(self, solver: str) -> "Limits":
        """With the Params that this solver of the workers has no use for."""
        return replace(self, unused_params={**self.unused_params, **METHODS[solver].unused_params})

    def check_method(self, name: str) -> None:
        if name in self.refused_methods:
            raise FaStRError(self.refused_methods[name])

    def check_params(self, choices: Choices) -> None:
        for name, message in self.refused_params.items():
            if name in choices.changed:
                raise FaStRError(message)

    def caution(self, name: str) -> str | None:
        """For a Param that has been given another value than its default."""
        reason = self.unused_params.get(name)
        return reason and f"{name} has no effect on {self.title}, since {reason}."


class Kind(ABC):
    """A kind owns its Params' meaning, its fit and its ways to learn from new rows."""

    agreement: Agreement = LabelAgreement()

    def gate(self, earlier: Fitted, choices: Choices) -> Gate:
        return Gate(earlier, self.agreement, choices["onDrift"])

    @abstractmethod
    def limits(self, fitted: Fitted) -> Limits: ...

    @abstractmethod
    def request(self, choices: Choices, spark: SparkSession, rows: DataFrame | None) -> Request:
        """What the Params ask for. Without `rows`, the columns are as the user spelt them."""

    @abstractmethod
    def fit(self, choices: Choices, rows: DataFrame, gate: Gate | None) -> Fitted:
        """`gate` has the initial model. What the user should hear is in the result's cautions."""

    def fold_in(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        return add_new_levels(fitted, rows, choices)

    def update(self, fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
        raise FaStRError(NO_UPDATE)

    def forecast(
        self,
        spark: SparkSession,
        fitted: Fitted,
        choices: Choices,
        *,
        future: DataFrame | None,
        by: list[str] | None,
        score: Scoring,
    ) -> DataFrame:
        raise FaStRError(NO_HORIZON)

    def forecast_chart(
        self,
        spark: SparkSession,
        fitted: Fitted,
        future: DataFrame | None,
        excluded: frozenset[str],
    ) -> "Figure":
        raise FaStRError(NO_HORIZON)

    def residuals(
        self, fitted: Fitted, rows: DataFrame, type: str, excluded: frozenset[str]
    ) -> DataFrame:
        return residuals(fitted, rows, type, excluded)

    def chosen_pairs(self, fitted: Fitted, rows: DataFrame) -> DataFrame:
        """Those of some held-out rows whose items a list should have."""
        return rows

    def further_levels(self, spark: SparkSession, fitted: Fitted) -> list[DataFrame]:
        """More rows for the effects table `levels`."""
        return []

    def opening_figures(
        self, spark: SparkSession, fitted: Fitted, excluded: frozenset[str]
    ) -> dict[str, "Figure"]:
        """Those that a report begins with, by their titles."""
        return {}
