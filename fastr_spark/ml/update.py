"""`update`: a model learns from newer rows, and keeps what all its levels share."""

from pyspark.sql import DataFrame

from fastr_spark.errors import FaStRError, warn
from fastr_spark.ml.new_events import learn_events
from fastr_spark.model.families import CLICKS
from fastr_spark.storage.fitted import Fitted


def update(fitted: Fitted, rows: DataFrame, work_dir: str | None) -> Fitted:
    if fitted.spec.response.family_name == CLICKS:
        return learn_events(fitted, rows, work_dir, only_new_levels=False)
    if not (fitted.spec.series and fitted.spec.series.bands):
        raise FaStRError(
            "update is for family clicks, and for a forecast that was fitted with only its columns "
            "and horizon. For this model, foldIn adds new levels, and a fit with it as "
            "initialModel learns from all rows."
        )
    from fastr_spark.ml.series.update import update_series  # It loads numba.

    found = update_series(fitted, rows, work_dir)
    for caution in found.estimates.cautions[len(fitted.estimates.cautions) :]:
        warn(caution)
    return found
