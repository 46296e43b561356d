"""How often the tests of coefficients and smooths reject a true null at the 5% level."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import verdict
from tests.local import LocalFit, fit
from tests.truth import labels

SMOOTHS = "y ~ x + s(z) + s(t)"


def columns(count: int, random: np.random.Generator, groups: int = 12) -> pd.DataFrame:
    """Neither x nor z will have an effect."""
    rows = pd.DataFrame(random.random((count, 3)), columns=list("xzt"))
    return rows.assign(g=np.arange(count) % groups, eta=np.sin(4 * rows["t"]))


def plain(family: str, count: int, random: np.random.Generator) -> LocalFit:
    rows = columns(count, random)
    return fit(rows.assign(y=labels(family, rows["eta"], random)[0]), SMOOTHS, family=family)


def between_levels(random: np.random.Generator) -> LocalFit:
    rows = columns(120, random)
    rows["x"] = random.normal(size=12)[rows["g"]]
    eta = rows["eta"] + 0.5 * random.normal(size=12)[rows["g"]]
    return fit(rows.assign(y=labels("gaussian", eta, random)[0]), f"{SMOOTHS} + (1 | g)")


def long_tail(family: str, random: np.random.Generator) -> LocalFit:
    """Log-normal amounts, as claims have. Under Tweedie, a row has a Poisson number of them."""
    rows = columns(4000, random)
    counts = random.poisson(0.5, len(rows)) if family == "tweedie" else 1
    owners = np.repeat(rows.index, counts)
    sums = np.bincount(owners, random.lognormal(0, 1.2, len(owners)), len(rows))
    return fit(rows.assign(y=sums * np.exp(0.3 * rows["eta"])), SMOOTHS, family=family)


def confounded(random: np.random.Generator) -> LocalFit:
    rows = columns(300, random).assign(t=random.normal(size=300))
    rows["x"] = 0.9 * rows["t"] + 0.19**0.5 * random.normal(size=300)
    return fit(rows.assign(y=random.normal(0.3 * rows["t"])), SMOOTHS)


def clustered(formula: str, random: np.random.Generator) -> LocalFit:
    """Each cluster has its own level, and its own slopes of x and z."""
    rows, own = columns(1600, random, 80), random.normal(size=(3, 80))
    eta = (
        rows["eta"]
        + own[0, rows["g"]]
        + 2 * sum(own[n + 1, rows["g"]] * (rows[c] - 0.5) for n, c in enumerate("xz"))
    )
    return fit(rows.assign(y=random.normal(eta)), formula, cluster="g")


CASES = {
    "gaussian, 40 rows": partial(plain, "gaussian", 40),
    "poisson, 300 rows": partial(plain, "poisson", 300),
    "gaussian, x by 12 levels": between_levels,
    "gamma, long tail": partial(long_tail, "gamma"),
    "tweedie, long tail": partial(long_tail, "tweedie"),
    "confounded slope": confounded,
    "80 clusters": partial(clustered, SMOOTHS),
    "80 clusters with fixed effects": partial(clustered, f"{SMOOTHS} | g"),
}


def rejections(model: LocalFit) -> dict[str, bool]:
    return (model.summary().anova.set_index("term")["p"][["x", "s(z)"]] < 0.05).to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=600)
    repeats = parser.parse_args().repeats
    for name, case in CASES.items():
        fits = (case(np.random.default_rng(seed)) for seed in range(repeats))
        shares = pd.DataFrame(map(rejections, fits)).mean()
        for test, share in shares.items():
            verdict(f"{name}, {test}", share, low=0.03, high=0.07)


if __name__ == "__main__":
    main()
