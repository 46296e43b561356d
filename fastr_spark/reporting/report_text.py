"""The sentences and tables with which a report opens. All that comes from the user is escaped."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from pyspark.sql import Row

from fastr_spark.formula.terms import key_text
from fastr_spark.reporting.summary import Summary
from fastr_spark.storage.fitted import Fitted

_LINK_MEANINGS = {
    "log": "Effects are on the log scale, so 0.1 means about 10% more",
    "logit": "Effects are on the scale of the log odds, so 0.7 doubles the odds",
}


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(each)}</li>" for each in texts) + "</ul>"


def table(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    head = "".join(f"<th>{escape(each)}</th>" for each in header)
    body = (
        f"<tr><th>{escape(str(name))}</th>"
        + "".join(f"<td>{escape(_shown(e))}</td>" for e in cells)
        + "</tr>"
        for name, *cells in lines
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>"


def _shown(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def what_was_predicted(fitted: Fitted) -> str:
    keys = [each for each in fitted.spec.indexes if len(each.key) == 1] or list(fitted.spec.indexes)
    levels = ", ".join(f"{each.levels:,} values of {key_text(each.key)}" for each in keys)
    text = (
        f"The model predicts {fitted.roles.label}, and has learned from {fitted.info.rows:,} rows"
    )
    explained = Summary(fitted).devianceExplained
    text += f" with {levels}." if levels else "."
    if explained is not None:
        text += f" On those rows it explains {explained:.0%} of the variation."
    return paragraph(text)


def scale_of_effects(fitted: Fitted) -> str:
    link = fitted.spec.response.link
    meaning = _LINK_MEANINGS.get(link, "Effects are on the scale of the linear predictor")
    if link == "identity":
        meaning = f"Effects are in the units of {fitted.roles.label}"
    return paragraph(f"{meaning}. Bands and bars are 95% intervals.")


def how_well(fitted: Fitted, metrics: Mapping[str, float] | None, spread: float | None) -> str:
    """`metrics` and the label's `spread` are those of the rows that the report was given."""
    estimates, parts = fitted.estimates, []
    if metrics:
        is_training = metrics["rows"] == fitted.info.rows
        which = (
            "the training rows, which flatter it"
            if is_training
            else "the rows given to this report"
        )
        text = (
            f"On {which} ({metrics['rows']:,.0f} rows), its typical error (RMSE) is "
            f"{_shown(metrics['rmse'])} and its mean absolute error {_shown(metrics['mae'])}."
        )
        text += (
            f" Always guessing their mean would give an RMSE of {_shown(spread)}." if spread else ""
        )
        text += f" The AUC is {metrics['auc']:.3f}." if "auc" in metrics else ""
        parts.append(paragraph(text))
    if estimates.baselines:
        lines = ((e.method, e.held_out, e.metric, e.score) for e in estimates.baselines)
        parts.append(paragraph("The fit held out some rows, and scored its rivals on them too."))
        parts.append(table(("Method", "Held out", "Measure", "Score"), lines))
    elif estimates.held_out_rmse:
        parts.append(
            paragraph(
                "On the rows that the fit held out to know when to stop, its RMSE was "
                f"{_shown(estimates.held_out_rmse)}."
            )
        )
    elif not metrics or metrics["rows"] == fitted.info.rows:
        parts.append(
            paragraph("No rows were held out. For its accuracy on new rows, give the report some.")
        )
    return "".join(parts)


def who_moved(key: str, counts: tuple[int, int, int], movers: Sequence[Row]) -> str:
    """`counts` has the levels, and those that clearly rose and fell."""
    levels, rose, fell = counts
    if not (rose or fell):
        return paragraph(
            f"None of the {levels:,} values of {key} moved clearly more than the rest."
        )
    text = (
        f"Beside the common trend, {rose:,} of the {levels:,} values of {key} clearly rose and "
        f"{fell:,} fell, from their first row to their last. About 5% of these at most are "
        "expected to be chance. The largest moves are:"
    )
    names = ("level", "start", "end", "estimate", "lower", "upper")
    lines = ([row[name] for name in names] for row in movers)
    return paragraph(text) + table((key, "From", "To", "Change", "At least", "At most"), lines)
