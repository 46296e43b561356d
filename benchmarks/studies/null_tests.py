"""How often the tests of coefficients and smooths reject a true null at the 5% level."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import verdict
from tests.local import fit
from tests.truth import labels

CASES = {
    "gaussian, 40 rows": ("gaussian", 40, "y ~ x + s(z) + s(t)"),
    "poisson, 300 rows": ("poisson", 300, "y ~ x + s(z) + s(t)"),
    "gaussian, x by 12 levels": ("gaussian", 120, "y ~ x + s(z) + s(t) + (1 | g)"),
}


def rejections(family: str, count: int, formula: str, seed: int) -> dict[str, bool]:
    """Neither x nor z has an effect."""
    random, keyed = np.random.default_rng(seed), "|" in formula
    rows = pd.DataFrame(random.random((count, 3)), columns=list("xzt")).assign(
        g=np.arange(count) % 12
    )
    if keyed:
        rows["x"] = random.normal(size=12)[rows["g"]]
    eta = np.sin(4 * rows["t"].to_numpy()) + 0.5 * keyed * random.normal(size=12)[rows["g"]]
    summary = fit(rows.assign(y=labels(family, eta, random)[0]), formula, family=family).summary()
    return {
        "coefficient": summary.coefficients["p"].iloc[1] < 0.05,
        "smooth": summary.terms.set_index("term")["p"]["s(z)"] < 0.05,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=600)
    repeats = parser.parse_args().repeats
    for name, case in CASES.items():
        shares = pd.DataFrame([rejections(*case, seed) for seed in range(repeats)]).mean()
        for test, share in shares.items():
            verdict(f"{name}, {test}", share, low=0.03, high=0.07)


if __name__ == "__main__":
    main()
