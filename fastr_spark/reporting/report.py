"""One HTML page that needs nothing else: no script, no link, no font."""

import base64
import html
from datetime import UTC, datetime

from matplotlib.figure import Figure
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.model.bases import Constant, Linear
from fastr_spark.reporting.diagnostics import check
from fastr_spark.reporting.effects import Effects
from fastr_spark.reporting.plots import Plotter, plot_history, png
from fastr_spark.reporting.residual_plots import residual_figures
from fastr_spark.reporting.summary import Summary
from fastr_spark.storage.fitted import Fitted

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222;
       max-width: 920px; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; white-space: nowrap }}
th, td {{ padding: 2px 10px; border-bottom: 1px solid #ddd; text-align: right }}
tbody th {{ text-align: left; font-weight: normal }}
img {{ max-width: 100%; margin: 1em 0 }}
</style></head><body><h1>{title}</h1><p>{stamp}</p>{chart}<h2>Summary</h2>{summary}
<h2>Checks</h2>{checks}
<h2>Effects</h2><p>Effects are on the scale of the linear predictor.
Bands and bars are 95% intervals.</p>
{figures}</body></html>
"""
_HOW_TO_READ = """<p>Under a right model, quantile residuals are standard normal for every family.
They lie on the line in the QQ plot, and show no trend or funnel in the others. The checks above
do not judge the QQ plot. If both its ends bend away from the line, the labels have heavier tails
than the family, and predicted quantiles are not to be trusted.</p>"""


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
        return "<p>For checks of the residuals, give the report labelled rows.</p>"
    findings = check(fitted, rows, time, excluded)
    said = "".join(f"<li>{html.escape(each.message)}</li>" for each in findings)
    return (
        (f"<ul>{said}</ul>" if findings else f"<p>{findings}</p>")
        + _HOW_TO_READ
        + _images(residual_figures(fitted, rows, time, excluded))
    )


def report(
    fitted: Fitted,
    spark: SparkSession,
    rows: DataFrame | None,
    *,
    time: str | None,
    excluded: frozenset[str],
    opening: dict[str, Figure],
) -> str:
    """The figures in `opening` come before the summary."""
    plotter, figures = Plotter(Effects(fitted, spark)), {}
    for effect in fitted.spec.effects:
        term = effect.term
        if term.level is not None and term.origin and term.origin not in figures:
            figures[term.origin] = plotter.together(fitted.effects(term.origin, term.parameter))
        elif term.level is None and (
            term.penalised or not isinstance(effect.basis, Constant | Linear)
        ):
            figures[term.label] = plotter.figure(effect)
    figures["Loss"] = plot_history(fitted)
    when = datetime.fromtimestamp(fitted.info.fitted_at, UTC)
    return _PAGE.format(
        title=html.escape(f"FaStR model of {fitted.roles.label}"),
        stamp=html.escape(f"Fit {fitted.info.fit_id}, {when:%Y-%m-%d %H:%M} UTC"),
        summary=Summary(fitted)._repr_html_(),
        chart=_images(opening),
        figures=_images(figures),
        checks=_checks(fitted, rows, time, excluded),
    )
