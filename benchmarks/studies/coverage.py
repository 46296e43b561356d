"""How often the 95% bands cover the truth, over repeated simulations with two keys."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import verdict
from tests.truth import coverage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    cases = [(family, False) for family in ("gaussian", "poisson", "bernoulli")]
    for family, nested in [*cases, ("gaussian", True)]:
        shares = pd.DataFrame([coverage(family, seed, nested) for seed in range(repeats)])
        for name in shares:
            case = f"{family}{', nested' if nested else ''}, {name} (se {shares[name].sem():.3f})"
            verdict(case, float(np.mean(shares[name])), low=0.93, high=0.97)


if __name__ == "__main__":
    main()
