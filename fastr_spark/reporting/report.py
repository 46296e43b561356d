"""One HTML page that needs nothing else: no script, no link, no font."""

import base64
import html
from collections.abc import Sequence
from datetime import UTC, datetime

from matplotlib.figure import Figure
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.formula.terms import MEAN, SEASON, key_text
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.sessions import cached
from fastr_spark.model.bases import Constant, Linear
from fastr_spark.model.layout import Effect
from fastr_spark.reporting import report_text as text
from fastr_spark.reporting.changes import changes
from fastr_spark.reporting.diagnostics import check
from fastr_spark.reporting.effects import Effects
from fastr_spark.reporting.plots import Plotter, plot_history, png
from fastr_spark.reporting.residual_plots import residual_figures
from fastr_spark.reporting.summary import Summary
from fastr_spark.scoring.evaluation import evaluate
from fastr_spark.storage.fitted import Fitted

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222;
       max-width: 920px; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }}
h2 {{ margin-top: 2em; border-bottom: 1px solid #ddd }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; white-space: nowrap }}
th, td {{ padding: 2px 10px; border-bottom: 1px solid #ddd; text-align: right }}
th:first-child {{ text-align: left }}
tbody th {{ font-weight: normal }}
img {{ max-width: 100%; margin: 1em 0 }}
</style></head><body><h1>{title}</h1><p>{stamp}</p>{sections}</body></html>
"""
_HOW_TO_READ = """<p>Under a right model, quantile residuals are standard normal for every family.
They lie on the line in the QQ plot, and show no trend or funnel in the others.</p>"""
_DEAD_SHARE, _MOVERS = 1e-4, 5
"""Of the summed variance of all terms; and the levels that are listed for each direction."""


def report(
    fitted: Fitted,
    spark: SparkSession,
    rows: DataFrame | None,
    *,
    time: str | None,
    excluded: frozenset[str],
    opening: dict[str, Figure],
    highlight: Sequence[str],
) -> str:
    """The figures in `opening` follow the accuracy."""
    plotter = Plotter(Effects(fitted, spark), highlight)
    plotter.check_highlights(fitted.spec.effects)
    dead = _dead_terms(fitted)
    alive = [each for each in fitted.spec.effects if each not in dead]
    moving = [each for each in alive if _has_movers(plotter, each)]
    trends = [each for each in alive if _is_trend(fitted, each, time)]
    others = _images(_figures(plotter, [e for e in alive if e not in (*moving, *trends)]))
    if dead:
        names = ", ".join(each.term.label for each in dead)
        others += text.paragraph(
            f"These terms came out as next to nothing, and are not drawn: {names}."
        )
    sections = {
        "What was predicted, and how well": _accuracy(fitted, rows, excluded) + _images(opening),
        "The common trend": _images(_figures(plotter, trends)),
        "Who moved": "".join(_movers(plotter, each) for each in moving),
        "Checks": _checks(fitted, rows, time, excluded),
        "Other effects" if moving or trends else "Effects": others,
        "Summary": Summary(fitted)._repr_html_() + _images({"Loss": plot_history(fitted)}),
    }
    when = datetime.fromtimestamp(fitted.info.fitted_at, UTC)
    return _PAGE.format(
        title=html.escape(f"FaStR model of {fitted.roles.label}"),
        stamp=html.escape(f"Fit {fitted.info.fit_id}, {when:%Y-%m-%d %H:%M} UTC"),
        sections="\n".join(f"<h2>{title}</h2>{body}" for title, body in sections.items() if body),
    )


def _dead_terms(fitted: Fitted) -> list[Effect]:
    """Only a fit with errors has measured every term's variance alike."""
    terms, effects = fitted.estimates.terms, fitted.spec.effects
    total = sum(terms[each.term.label].variance for each in effects if each.term.parameter == MEAN)
    return [
        each
        for each in effects
        if fitted.estimates.has_errors and each.term.penalised and each.term.parameter == MEAN
        if each.term.level is None and terms[each.term.label].variance < _DEAD_SHARE * total
    ]


def _is_trend(fitted: Fitted, effect: Effect, time: str | None) -> bool:
    """A global smooth of the time, or of what the level curves run along."""
    term, spec = effect.term, fitted.spec
    if len(term.numbers) != 1 or not term.is_common_to(term):
        return False
    (variable,) = term.numbers
    is_time = not variable.helper and variable.column in (*spec.times, time)
    is_shared = any(
        term.is_common_to(e.term) for e in spec.effects if e.term.keys and e.term.smooth
    )
    return (is_time or is_shared) and term.shape.margins[0].spline != SEASON


def _has_movers(plotter: Plotter, effect: Effect) -> bool:
    term, fitted = effect.term, plotter.fitted
    if not (fitted.estimates.has_errors and term.smooth and len(term.keys) == 1):
        return False
    grid = plotter.effects.grids[effect]
    is_line = len(grid.axes) == 1 and grid.axes[0].kind != "region" and not grid.axes[0].input.wraps
    return is_line and grid.block.has_all_pairs


def _accuracy(fitted: Fitted, rows: DataFrame | None, excluded: frozenset[str]) -> str:
    metrics = spread = None
    if rows is not None:
        metrics, roles = evaluate(fitted, rows, excluded), fitted.roles.for_scoring(rows.columns)
        label = F.nanvl(SparkColumns.of(rows, fitted.spec).label(roles), F.lit(None))
        if not (roles.weight or roles.trials or metrics["skipped_rows"]):
            spread = rows.agg(F.stddev_pop(label)).collect()[0][0]
    cautions = fitted.estimates.cautions
    return (
        text.what_was_predicted(fitted)
        + text.how_well(fitted, metrics, spread)
        + (text.paragraph("The fit warned:") + text.bullets(cautions) if cautions else "")
        + text.scale_of_effects(fitted)
    )


def _movers(plotter: Plotter, effect: Effect) -> str:
    fitted, estimate = plotter.fitted, F.col("estimate")
    moves = changes(plotter.effects.spark, fitted, [effect], start=None, end=None, confidence=0.95)
    with cached(moves.where("q < 0.05")) as clear:
        rose, fell = clear.agg(F.count_if(estimate > 0), F.count_if(estimate < 0)).collect()[0]
        risers = clear.where(estimate > 0).orderBy(estimate.desc()).take(_MOVERS)
        fallers = clear.where(estimate < 0).orderBy(estimate).take(_MOVERS)
    block = plotter.effects.grids[effect].block
    largest = [row["level"] for row in (*risers[:2], *fallers[:2])]
    drawing = Plotter(plotter.effects, plotter.highlight, usual=largest)
    return (
        f"<h3>{html.escape(effect.term.label)}</h3>"
        + text.who_moved(key_text(block.key), (block.levels, rose, fell), risers + fallers[::-1])
        + _images({effect.term.label: drawing.figure(effect)})
    )


def _figures(plotter: Plotter, effects: Sequence[Effect]) -> dict[str, Figure]:
    figures = {}
    for effect in effects:
        term = effect.term
        if term.level is not None and term.origin and term.origin not in figures:
            together = plotter.fitted.effects(term.origin, term.parameter)
            figures[term.origin] = plotter.together(together)
        elif term.level is None and (
            term.penalised or not isinstance(effect.basis, Constant | Linear)
        ):
            figures[term.label] = plotter.figure(effect)
    return figures


def _images(figures: dict[str, Figure]) -> str:
    return "\n".join(
        f'<img alt="{html.escape(name)}" '
        f'src="data:image/png;base64,{base64.b64encode(png(figure)).decode()}">'
        for name, figure in figures.items()
    )


def _checks(
    fitted: Fitted, rows: DataFrame | None, time: str | None, excluded: frozenset[str]
) -> str:
    if rows is None:
        return text.paragraph("For checks of the residuals, give the report labelled rows.")
    findings = check(fitted, rows, time, excluded)
    said = text.bullets(map(str, findings)) if findings else text.paragraph(str(findings))
    return said + _HOW_TO_READ + _images(residual_figures(fitted, rows, time, excluded))
