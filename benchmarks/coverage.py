"""How often the 95% bands cover the truth, over repeated simulations with two crossed keys."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import verdict
from tests.truth import coverage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    for family in ("gaussian", "poisson", "bernoulli"):
        shares = pd.DataFrame([coverage(family, seed) for seed in range(repeats)])
        for name in shares:
            verdict(f"{family}, {name}", float(np.mean(shares[name])), low=0.91, high=0.98)


if __name__ == "__main__":
    main()
