"""The summary's tables of coefficients: their tests and intervals, ratios, and joint tests."""

import numpy as np
import pandas as pd
from scipy import special

from fastr_spark.formula.terms import INTERCEPT
from fastr_spark.model.arrays import Array
from fastr_spark.reporting.curves import coefficient_set
from fastr_spark.storage.fitted import Fitted

_AS_NORMAL = 1e9
_RATIOS = {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}


def t_test(estimate: Array, se: Array, df: Array | float, confidence: float) -> dict[str, Array]:
    """`lower`, `upper` and `p`. An infinite `df` gives the z test."""
    df = np.minimum(df, _AS_NORMAL)
    reach = special.stdtrit(df, (1 + confidence) / 2) * se
    with np.errstate(all="ignore"):
        p = 2 * special.stdtr(df, -np.abs(estimate / se))
    return {"lower": estimate - reach, "upper": estimate + reach, "p": p}


def coefficient_table(fitted: Fitted, confidence: float) -> pd.DataFrame:
    found = coefficient_set(fitted.spec, fitted.estimates).listed
    table = pd.DataFrame(
        {
            "parameter": [term.parameter for term in found.terms],
            "term": [term.name for term in found.terms],
            "name": found.names,
            "estimate": found.estimates,
            "se": np.sqrt(np.maximum(np.diag(found.covariance), 0)),
        }
    )
    test = t_test(found.estimates, table["se"].to_numpy(), found.degrees, confidence)
    return table.assign(
        z=table["estimate"] / table["se"],
        p=test.pop("p"),
        df=np.where(found.degrees < _AS_NORMAL, found.degrees, np.inf),
        r_name=found.r_names,
        **test,
    )


def ratio_table(fitted: Fitted, confidence: float) -> pd.DataFrame:
    response, table = fitted.spec.response, coefficient_table(fitted, confidence)
    links = {each.name: each.link for each in response.parameters}
    links[response.mean.name] = response.link
    kinds = {name: _RATIOS.get(link) for name, link in links.items()}
    family = response.family
    for name, link in links.items():
        if link == "log" and not (name == response.mean.name and family.discrete):
            kinds[name] = "ratio"
        elif link == "log" and family.support.high == 1:
            kinds[name] = "risk ratio"
    table = table.assign(kind=table["parameter"].map(kinds))
    table = table[table["kind"].notna() & (table["term"] != INTERCEPT)].reset_index(drop=True)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    return table[["parameter", "term", "name", "kind"]].join(ratios).join(table[["p", "r_name"]])


def joint_tests(fitted: Fitted) -> pd.DataFrame:
    """Wald's test of each term without a penalty, and the score test of each global smooth."""
    spec, estimates, rows = fitted.spec, fitted.estimates, []
    found, statistics = coefficient_set(spec, estimates), estimates.statistics
    residual_df = (statistics and statistics.residual_df) or np.inf
    for term in (each.term for each in spec.effects if each.term.name != INTERCEPT):
        own = [n for n, each in enumerate(found.terms) if each == term]
        own = [n for n in own if np.isfinite(found.covariance[n, n])]
        if test := estimates.terms[term.label].test:
            df = estimates.errors.df if estimates.errors.clusters else residual_df
            rows.append((term.parameter, term.name, test.df, df, test.statistic, test.p))
        elif own:
            # The clusters' scores sum to zero, so they span one direction fewer than their number.
            statistic = np.nan
            if len(own) <= estimates.errors.df:
                statistic = _wald(found.estimates[own], found.covariance[np.ix_(own, own)])
            df = float(found.degrees[own].mean())
            df = df if df < _AS_NORMAL else np.inf
            p = special.fdtrc(len(own), min(df, _AS_NORMAL), statistic / len(own))
            rows.append((term.parameter, term.name, len(own), df, statistic, p))
    table = pd.DataFrame(rows, columns=["parameter", "term", "df", "residual_df", "statistic", "p"])
    return table.astype(dict.fromkeys(table.columns[2:], float))


def _wald(estimates: Array, covariance: Array) -> float:
    se = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    z = estimates / se
    return float(z @ np.linalg.pinv(covariance / np.outer(se, se), hermitian=True) @ z)
