"""One HTML page that needs nothing else: no script, no link, no font."""

import base64
import html
from datetime import UTC, datetime

from pyspark.sql import SparkSession

from fastr_spark.model.bases import Constant, Linear
from fastr_spark.reporting.effects import Effects
from fastr_spark.reporting.plots import Plotter, plot_history, png
from fastr_spark.reporting.summary import Summary
from fastr_spark.storage.fitted import Fitted

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222;
       max-width: 920px; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: 2px 10px; border-bottom: 1px solid #ddd; text-align: right }}
tbody th {{ text-align: left; font-weight: normal }}
img {{ max-width: 100%; margin: 1em 0 }}
</style></head><body><h1>{title}</h1><p>{stamp}</p><h2>Summary</h2>{summary}
<h2>Effects</h2><p>Effects are on the scale of the linear predictor.
Bands and bars are 95% intervals.</p>
{figures}</body></html>
"""


def report(fitted: Fitted, spark: SparkSession) -> str:
    plotter, figures = Plotter(Effects(fitted, spark)), {}
    for effect in fitted.spec.effects:
        if effect.term.penalised or not isinstance(effect.basis, Constant | Linear):
            figures[effect.term.label] = png(plotter.figure(effect))
    figures["Loss"] = png(plot_history(fitted))
    images = [
        f'<img alt="{html.escape(name)}" '
        f'src="data:image/png;base64,{base64.b64encode(image).decode()}">'
        for name, image in figures.items()
    ]
    when = datetime.fromtimestamp(fitted.info.fitted_at, UTC)
    return _PAGE.format(
        title=html.escape(f"FaStR model of {fitted.roles.label}"),
        stamp=html.escape(f"Fit {fitted.info.fit_id}, {when:%Y-%m-%d %H:%M} UTC"),
        summary=Summary(fitted)._repr_html_(),
        figures="\n".join(images),
    )
