"""The formula and the family for series that the filters cannot take."""

from collections.abc import Sequence

import numpy as np
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.formula.syntax import quote
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.time_terms import own_season, shared_season
from fastr_spark.model.columns.staging import Roles

_FINE_TREND, _COARSE_TREND = 60, 20
_RECENT_TURNS = 5
_SERIES_A_GROUP = 1.5


def formula_for(panel: Panel, further: Sequence[str], *, may_be_serial: bool) -> str:
    """Series borrow from all others, and within their key's last column.

    A second such group would cross two wide keys, which takes many times as long.
    """
    time, keys, step = str(panel.time), [quote(each) for each in panel.keys], panel.spacing.step
    t, listed = quote(time), ", ".join(keys)
    own = [listed if len(keys) == 1 else f"({listed})"] if keys else []
    by_own = "".join(f", by={each}" for each in own)
    _, series, last_parts = panel.count_distinct(panel.ids, panel.ids[-1:]) if keys else (0, 1, 1)
    groups = keys[-1:] if series > _SERIES_A_GROUP * last_parts else []
    are_few = series <= switches.FEW_SERIES

    terms = [f"trend({t}, k={_FINE_TREND if are_few else _COARSE_TREND})"]
    terms += [f"fac({each})" for each in (*groups, listed) if each]
    terms += [f"vc(trend({t}), by={each})" for each in own]
    if may_be_serial and not panel.spacing.ties:
        terms.append(f"ar1({t}{by_own})")
    terms += further
    for period in panel.periods:
        fine, coarse = shared_season(time, period, step), own_season(time, period, step)
        terms += [fine, *(f"vc({fine}, by={each})" for each in groups)]
        terms += [f"vc({coarse}, by={each})" for each in own]
    if are_few and panel.periods:
        terms += _recent_season(panel, by_own)
    return f"{quote(panel.label)} ~ " + " + ".join(terms)


def _recent_season(panel: Panel, by_own: str) -> list[str]:
    """Seasons change. The shortest may have had turns enough to show how it has been lately."""
    time, shortest = str(panel.time), panel.periods[0]
    first, last = panel.span
    lately = _RECENT_TURNS * shortest.length
    if 2 * lately >= last - first:
        return []
    span = np.format_float_positional(lately, 4, fractional=False, trim="-")
    recency = f"exp(pmin({quote(time)} - max({quote(time)}), 0)/{span})"
    return [f"vc({own_season(time, shortest, panel.spacing.step)}{by_own}, times={recency})"]


def spreads_with_its_mean(panel: Panel) -> bool:
    """Whether the label is an amount whose series vary in proportion to their size.

    It regresses the log of a series's standard deviation on the log of its mean.
    """
    label = panel.source.label(Roles(panel.label))
    series = panel.rows.groupBy(*panel.ids).agg(
        F.min(label).alias("lowest"),
        F.log(F.avg(label)).alias("size"),
        F.log(F.stddev_pop(label)).alias("spread"),
    )
    size = F.when(F.col("spread").isNotNull(), F.col("size"))
    lowest, of_sizes, of_spreads, covariance = series.agg(
        F.min("lowest"), F.var_pop(size), F.var_pop("spread"), F.covar_pop(size, "spread")
    ).collect()[0]
    if lowest is None or lowest < 0 or (of_sizes or 0) < 0.5**2:
        return False
    is_steep = covariance > 0.4 * of_sizes
    return bool(is_steep and covariance**2 > 0.6 * of_sizes * of_spreads)
