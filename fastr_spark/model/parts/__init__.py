"""The parts of a prediction beside its formula's terms, each behind one small interface.

This is the one place that reads from a stored model which parts it has.
"""

from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.parts.base import Noise, Recollection
from fastr_spark.model.parts.carry import Carry
from fastr_spark.model.parts.events import RememberedEvents
from fastr_spark.model.parts.series_noise import FilterNoise, FormulaNoise, SeriesNoise


def recollection_of(spec: ModelSpec) -> Recollection:
    if spec.memory:
        return RememberedEvents(spec, spec.memory)
    if spec.series and spec.series.serial:
        return Carry(spec.series)
    return Recollection()


def noise_of(spec: ModelSpec) -> Noise:
    series, family = spec.series, spec.response.family
    if not (series and series.horizon):
        return Noise(spec)
    if series.horizon.bands:
        return FilterNoise(spec, series, series.horizon, series.horizon.bands)
    if family.has_levels or family.support.only_ends:
        return SeriesNoise(spec, series, series.horizon)
    return FormulaNoise(spec, series, series.horizon)
