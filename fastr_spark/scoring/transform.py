"""Predictions, their intervals, and the terms that they are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, Variable, key_text
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.estimates import CODE
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES
from fastr_spark.scoring.outputs import Outputs, excluded_labels
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted


def transform(
    fitted: Fitted,
    frame: DataFrame,
    wanted: Mapping[str, str],
    *,
    confidence: float = 0.95,
    probabilities: Sequence[float] = (),
    exclude: Sequence[str] = (),
    drops_nulls: bool = False,
    fit_id_column: str | None = None,
) -> DataFrame:
    """`wanted` names the column for each of `OUTPUTS` that is asked for."""
    outputs = Outputs(
        fitted, {"prediction": "", **wanted} if drops_nulls else wanted, confidence, probabilities
    )
    scorer = Scorer(fitted, frame, outputs.with_errors, excluded=excluded_labels(fitted, exclude))
    fields, extras = dict.fromkeys(outputs.fields, "double"), outputs.extras(frame.columns)
    scored = scorer.apply(outputs.compute, fields, extras, is_filtered=drops_nulls)
    if drops_nulls:
        scored = scored.where(scorer.result("prediction").isNotNull())
    columns = {name: scorer.result(name) for name in outputs.fields}
    columns["parameters"] = F.struct(
        *(columns[n].alias(name) for n, name in outputs.parameters.items())
    )
    columns["quantiles"] = F.array(*(columns[name] for name in outputs.quantiles))
    added = {name: columns[kind] for kind, name in wanted.items()}
    if fit_id_column:
        added[fit_id_column] = F.lit(fitted.info.fit_id)
    return scorer.finish(scored, added)


def contributions(
    fitted: Fitted, frame: DataFrame, parameter: str, excluded: frozenset[str]
) -> DataFrame:
    if parameter not in fitted.spec.modelled:
        hint = suggestion(parameter, fitted.spec.modelled)
        raise FaStRError(f"The model has no formula for {parameter!r}. {hint}")
    scorer = Scorer(fitted, frame, excluded=excluded)
    terms = [each.term.name for each in fitted.spec.effects if each.term.parameter == parameter]
    if parameter == MEAN:
        terms += recollection_of(fitted.spec).terms

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        found = predictor.contributions(parameter)
        return {f"t{number}": found[term] for number, term in enumerate(terms)}

    scored = scorer.apply(compute, {f"t{n}": "double" for n in range(len(terms))}, {})
    columns = {term: scorer.result(f"t{number}") for number, term in enumerate(terms)}
    offset = {}
    if fitted.roles.offset and parameter == MEAN:
        offset[OFFSET] = scorer.source.number(Variable(fitted.roles.offset))
    taken, named = {name.lower() for name in frame.columns}, {}
    for name, value in [*columns.items(), *offset.items()]:
        while name.lower() in taken:
            name = f"effect({name})"
        taken.add(name.lower())
        named[name] = value
    return scorer.finish(scored, named)


def unseen_shares(fitted: Fitted, frame: DataFrame, exclude: Sequence[str]) -> dict[str, float]:
    scorer = Scorer(fitted, frame, excluded=excluded_labels(fitted, exclude))
    tables = {name: fitted.spec.tables[name] for name in scorer.lookups if name != SERIES}
    if not tables:
        return {}
    unseen = [F.avg(scorer.cell(name, CODE).isNull().cast("double")) for name in tables]
    shares = scorer.joined.agg(*unseen).collect()[0]
    return {
        key_text(block.key): share or 0.0
        for block, share in zip(tables.values(), shares, strict=True)
    }
