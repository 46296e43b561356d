"""Scoring on the executors: join each row with its levels, and hand the numbers to a predictor."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import DataError, FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, key_text
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource, has_column
from fastr_spark.frames.levels import id_columns, join_levels
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array
from fastr_spark.model.estimates import CODE, WEIGHTS
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.counts import TRIALS
from fastr_spark.model.families.links import LINKS
from fastr_spark.model.inputs import Input
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.lookup import TableLookup
from fastr_spark.storage.fitted import Fitted

OUTPUTS = ("prediction", "linkPrediction", "se", "lower", "upper", "parameters", "quantiles")
_Compute = Callable[[Predictor, Mapping[str, Any]], Mapping[str, Any]]


class Scorer:
    """A DataFrame joined with the level tables. Only what the model needs goes to Python, so the
    user's other columns may be of any type."""

    def __init__(
        self,
        fitted: Fitted,
        frame: DataFrame,
        with_errors: bool = False,
        tables: Iterable[str] | None = None,
    ) -> None:
        use_own_python(frame.sparkSession)
        self.fitted, self.with_errors, self.given = fitted, with_errors, frame.columns
        self.source = SparkSource(frame, fitted.spec.time_zone)
        self.prefix = f"fastr_{uuid.uuid4().hex[:12]}_"
        self.joined, self.single = frame, False
        self.lookups: dict[str, TableLookup] = {}
        for name in fitted.spec.tables if tables is None else tables:
            self._join(name)

    def _join(self, name: str) -> None:
        fitted, spark = self.fitted, self.joined.sparkSession
        block, row = fitted.spec.tables[name], fitted.estimates.unseen_row(name)
        row = row if self.with_errors else {WEIGHTS: row[WEIGHTS]}
        size = block.levels * (64 + sum(4 * len(numbers) for numbers in row.values()))
        by_code = files.is_small(spark, size) and fitted.folder.is_direct
        lookup = TableLookup(fitted.folder / name, block.levels, row, by_code)
        ids = [self.source.key(*each) for each in zip(block.key, block.kinds, strict=True)]
        table = files.level_table(spark, fitted, name).select(
            *id_columns(len(ids)), *lookup.joined_columns
        )
        self.lookups[name] = lookup
        self.joined = join_levels(
            self.joined, ids, files.joinable(table, size), self.prefix + name, "left"
        )

    def cell(self, table: str, name: str) -> Column:
        return F.col(self.prefix + table + name)

    def offset(self) -> dict[str, Column]:
        name = self.fitted.roles.offset
        return {OFFSET: self.source.amount(name, "offset")} if name else {}

    def apply(
        self,
        compute: _Compute,
        fields: Mapping[str, str],
        extras: Mapping[str, Column],
        with_inputs: bool = True,
    ) -> DataFrame:
        """Add `fields`, given by name and type, for `result` to read. `compute` gets a predictor,
        and `extras` as pandas columns."""
        spec, lookups, estimates = self.fitted.spec, self.lookups, self.fitted.estimates
        unused = ("pairs/", "rotation/") + ("covariance", "conditional") * (not self.with_errors)
        arrays = {
            name: each for name, each in estimates.arrays.items() if not name.startswith(unused)
        }
        estimates = replace(estimates, arrays=arrays)
        inputs = {each.name: self._input(each) for each in spec.inputs if with_inputs}
        cells = {t + c: self.cell(t, c) for t, each in lookups.items() for c in each.joined_columns}
        arguments = inputs | cells | dict(extras)
        names, input_names = list(arguments), list(inputs)

        # A struct is slower to pass to Spark, so a single field goes without one.
        self.single = single = len(fields) == 1
        schema = ", ".join(kind if single else f"{name} {kind}" for name, kind in fields.items())

        def score(*series: pd.Series) -> pd.Series | pd.DataFrame:
            given = dict(zip(names, series, strict=False))
            levels = {
                table: lookup.levels_of(
                    {name: given[table + name] for name in lookup.joined_columns}
                )
                for table, lookup in lookups.items()
            }
            columns = {
                name: given[name].to_numpy(np.float64, na_value=np.nan) for name in input_names
            }
            with np.errstate(all="ignore"):
                found = compute(Predictor(spec, estimates, columns, levels, len(series[0])), given)
            return pd.Series(*found.values()) if single else pd.DataFrame(found)

        # Spark reads the kind of function from its annotations.
        score.__annotations__["return"] = pd.Series if single else pd.DataFrame
        function = F.pandas_udf(score, schema)  # type: ignore[call-overload]
        return self.joined.withColumn(self.prefix, function(*(arguments.values() or [F.lit(0)])))

    def _input(self, each: Input) -> Column:
        """Attributes only matter for unseen levels, so the data may lack them."""
        is_attribute = all(each not in effect.basis.inputs for effect in self.fitted.spec.effects)
        if is_attribute and not has_column(each.variable.column, self.given):
            return F.lit(0.0 if each.levels is None else -1.0)
        return self.source.staged(each)

    def result(self, field: str) -> Column:
        return F.col(self.prefix) if self.single else F.col(self.prefix)[field]

    def finish(self, scored: DataFrame, added: Mapping[str, Column]) -> DataFrame:
        """The user's columns, followed by `added`."""
        taken = [name for name in added if has_column(name, self.given)]
        if taken:
            raise DataError(
                f"The data already has a column {taken[0]!r}. Drop it, or rename the output."
            )
        own = [name for name in scored.columns if name.startswith(self.prefix)]
        return scored.select("*", *(value.alias(name) for name, value in added.items())).drop(*own)


def numbers(extras: Mapping[str, Any], name: str) -> Array | None:
    return extras[name].to_numpy(np.float64, na_value=np.nan) if name in extras else None


def transform(
    fitted: Fitted,
    frame: DataFrame,
    wanted: Mapping[str, str],
    confidence: float,
    probabilities: Sequence[float],
) -> DataFrame:
    """`wanted` names the column for each of `OUTPUTS` that is asked for."""
    response = fitted.spec.response
    errors = fitted.estimates.has_errors and bool({"se", "lower", "upper"} & wanted.keys())
    scorer = Scorer(fitted, frame, errors)
    extras = scorer.offset()
    if "quantiles" in wanted and fitted.roles.trials:
        extras[TRIALS] = scorer.source.amount(fitted.roles.trials, "trials")
    weight, unit = fitted.roles.weight, fitted.spec.weight_unit
    if unit and weight and has_column(weight, frame.columns) and response.family.weight_power:
        extras[WEIGHT] = scorer.source.amount(weight, "weight") / unit
    parameters = [each.name for each in response.parameters] if "parameters" in wanted else []
    quantiles = {f"q{n}": p for n, p in enumerate(probabilities)} if "quantiles" in wanted else {}
    fields = (
        [kind for kind in wanted if kind not in ("parameters", "quantiles")]
        + parameters
        + list(quantiles)
    )

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        distribution = predictor.distribution(numbers(given, OFFSET))
        eta, values = distribution.predictors[MEAN], dict(distribution.values)
        if (precision := numbers(given, WEIGHT)) is not None:
            values[SCALE] = values[SCALE] / precision**response.family.weight_power
        found = {"prediction": values[MEAN], "linkPrediction": eta} | values
        se = predictor.standard_error(MEAN) if errors else np.nan * eta
        ends = [
            response.mean.value(eta + sign * special.ndtri((1 + confidence) / 2) * se)
            for sign in (-1, 1)
        ]
        slope = LINKS[response.mean.link].slope(eta, values[MEAN])
        found |= {
            "se": se * np.abs(slope) + 0 * eta,
            "lower": np.minimum(*ends),
            "upper": np.maximum(*ends),
        }
        values |= {name: value for name in (TRIALS,) if (value := numbers(given, name)) is not None}
        for name, probability in quantiles.items():
            # Adding zeros carries a null parameter over into the quantile.
            found[name] = response.family.quantile(probability, values) + 0 * sum(values.values())
        return {name: np.broadcast_to(found[name], eta.shape) for name in fields}

    scored = scorer.apply(compute, dict.fromkeys(fields, "double"), extras)
    columns = {name: scorer.result(name) for name in fields}
    columns["parameters"] = F.struct(*(columns[name].alias(name) for name in parameters))
    columns["quantiles"] = F.array(*(columns[name] for name in quantiles))
    return scorer.finish(scored, {name: columns[kind] for kind, name in wanted.items()})


def contributions(fitted: Fitted, frame: DataFrame, parameter: str) -> DataFrame:
    if parameter not in fitted.spec.modelled:
        hint = suggestion(parameter, fitted.spec.modelled)
        raise FaStRError(f"The model has no formula for {parameter!r}. {hint}")
    scorer = Scorer(fitted, frame)
    terms = [each.term.name for each in fitted.spec.effects if each.term.parameter == parameter]

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        found = predictor.contributions(parameter)
        return {f"t{number}": found[term] for number, term in enumerate(terms)}

    scored = scorer.apply(compute, {f"t{n}": "double" for n in range(len(terms))}, {})
    columns = {term: scorer.result(f"t{number}") for number, term in enumerate(terms)}
    offset = scorer.offset() if parameter == MEAN else {}
    taken, named = {name.lower() for name in frame.columns}, {}
    for name, value in [*columns.items(), *offset.items()]:
        while name.lower() in taken:
            name = f"effect({name})"
        taken.add(name.lower())
        named[name] = value
    return scorer.finish(scored, named)


def unseen_shares(fitted: Fitted, frame: DataFrame) -> dict[str, float]:
    scorer, tables = Scorer(fitted, frame), fitted.spec.tables
    if not tables:
        return {}
    unseen = [F.avg(scorer.cell(name, CODE).isNull().cast("double")) for name in tables]
    shares = scorer.joined.agg(*unseen).collect()[0]
    return {
        key_text(block.key): share or 0.0
        for block, share in zip(tables.values(), shares, strict=True)
    }
