"""A fitted model: small things in the driver, and level tables in Parquet."""

import json
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from fastr_spark.cluster.storage import Location
from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.prepare import files
from fastr_spark.prepare.request import Roles
from fastr_spark.spec.estimates import Estimates
from fastr_spark.spec.formula import parse_formula
from fastr_spark.spec.layout import Effect, ModelSpec
from fastr_spark.spec.terms import MEAN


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

    def table(self, spark: SparkSession, name: str) -> DataFrame:
        """The id columns, and those that the module `estimates` names."""
        schema = StructType.fromJson(json.loads(self.info.table_schemas[name]))
        return files.read(spark, self.folder / name, schema)

    def effect(self, text: str, parameter: str = MEAN) -> Effect:
        """The term that a user names, however it is spaced and whatever options it repeats."""
        effects = {e.term.name: e for e in self.spec.effects if e.term.parameter == parameter}
        name = text
        if text not in effects:
            with suppress(FaStRError):
                name = parse_formula(f"~ {text}").terms[-1].name
        for known, effect in effects.items():
            if known.lower() == name.lower():
                return effect
        raise FaStRError(
            f"The model has no term {text!r} for {parameter}. {suggestion(name, effects)}"
        )
