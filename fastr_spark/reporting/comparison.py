"""`compare`: R's `anova` of several fits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from fastr_spark.errors import FaStRError, warn
from fastr_spark.model.estimates import Statistics
from fastr_spark.reporting.diagnostics import LONG_TAIL
from fastr_spark.storage.fitted import Fitted

_TEST = ["statistic", "test_df", "p"]


def criteria(likelihood: tuple[float, float], rows: float) -> tuple[float, float]:
    """AIC and BIC."""
    log_likelihood, df = likelihood
    return 2 * (df - log_likelihood), float(np.log(rows)) * df - 2 * log_likelihood


def comparison(fits: Sequence[Fitted]) -> pd.DataFrame:
    if len(fits) < 2:
        raise FaStRError("compare takes two models or more.")
    found = [each.estimates.statistics for each in fits]
    known = [s for s, f in zip(found, fits, strict=True) if s and f.estimates.has_errors]
    if len(known) < len(fits):
        raise FaStRError("compare needs models that this release fitted with solver='newton'.")
    described = {(f.roles.label, f.roles.weight, f.info.rows) for f in fits}
    if len(described) > 1:
        listed = "; ".join(f"{label} on {rows:,} rows" for label, _, rows in described)
        raise FaStRError(
            f"compare needs one label, one weight and the same rows, and has: {listed}. Drop the "
            "rows that have a null in any model's columns, and fit again."
        )
    if any(
        f.estimates.errors.kind != "model" or f.estimates.errors.dispersion > LONG_TAIL
        for f in fits
    ):
        message = (
            "compare's tests and AIC trust each family's variance, which these fits' standard "
            "errors do not. Test a term by summary.anova of the larger model."
        )
        warn(message)
    # With factors there is no marginal likelihood, so then all are given their level effects.
    marginal = all(each.marginal for each in known)
    likelihoods = [
        (each.marginal if marginal else each.conditional) or (np.nan,) * 2 for each in known
    ]
    rows = []
    for number, (fitted, each, likelihood) in enumerate(zip(fits, known, likelihoods, strict=True)):
        aic, bic = criteria(likelihood, each.rows)
        row = {"formula": fitted.info.formula, "df": likelihood[1], "log_likelihood": likelihood[0]}
        row |= {"aic": aic, "bic": bic, "deviance": each.deviance} | dict.fromkeys(_TEST, np.nan)
        pair = slice(number - 1, number + 1)
        if (
            number
            and len({(f.spec.response.family_name, f.spec.response.link) for f in fits[pair]}) == 1
        ):
            row |= zip(_TEST, _test(fits[pair], known[pair], likelihoods[pair]), strict=True)
        rows.append(row)
    return pd.DataFrame(rows)


def _test(
    fits: Sequence[Fitted],
    statistics: Sequence[Statistics],
    likelihoods: Sequence[tuple[float, ...]],
) -> tuple[float, float, float]:
    """Of the smaller model within the larger: F if a scale is estimated and no level effects are
    integrated out, and otherwise the likelihood ratio."""
    small, large = sorted(statistics, key=lambda each: -(each.residual_df or 0))
    plain = not any(each.spec.tables or len(each.spec.modelled) > 1 for each in fits)
    if small.residual_df and large.residual_df and (plain or not small.conditional):
        df = small.residual_df - large.residual_df
        dispersion = large.scale if not small.conditional else large.deviance / large.residual_df
        ratio = max(small.deviance - large.deviance, 0) / max(df, 1e-9) / dispersion
        return (
            (ratio, df, special.fdtrc(df, large.residual_df, ratio)) if df > 0.1 else (np.nan,) * 3
        )
    (below, fewer), (above, more) = sorted(likelihoods, key=lambda each: each[1])
    statistic, df = max(2 * (above - below), 0), more - fewer
    return (statistic, df, special.chdtrc(df, statistic)) if df > 0.1 else (np.nan,) * 3
