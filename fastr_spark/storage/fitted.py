"""A fitted model: small things in the driver, and level tables in Parquet."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.binding import read_formula
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import Effect, ModelSpec
from fastr_spark.model.staging import Roles
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Face:
    """What `pyspark.ml` knows of a model."""

    uid: str
    params: dict[str, Any]


@dataclass(frozen=True)
class FitInfo:
    fit_id: str
    fitted_at: float
    """Seconds since 1970."""
    formula: str
    rows: int
    dropped: dict[str, int]
    workers: int
    seconds: dict[str, float]
    """By stage of the fit."""
    table_schemas: dict[str, str]


@dataclass(frozen=True)
class Fitted:
    spec: ModelSpec
    estimates: Estimates
    roles: Roles
    info: FitInfo
    folder: Location
    """Holds one folder for each level table."""

    def effect(self, text: str, parameter: str = MEAN) -> Effect:
        """The term that a user names, however it is spaced and whatever options it repeats."""
        effects = {e.term.name: e for e in self.spec.effects if e.term.parameter == parameter}
        name = text
        if text not in effects:
            with suppress(FaStRError):
                name = read_formula(f"~ {text}").terms[-1].name
        for known, effect in effects.items():
            if known.lower() == name.lower():
                return effect
        raise FaStRError(
            f"The model has no term {text!r} for {parameter}. {suggestion(name, effects)}"
        )
