"""Writes designs.csv.gz, from the answers that `benchmarks.studies.differential` got of R."""

import pandas as pd

from benchmarks.common import OUTPUT
from tests.local import REFERENCE

# Every structure, in Gaussian and in other families.
SEEDS = [*range(18), 23, 41, 46, 79]

if __name__ == "__main__":
    answers = {seed: pd.read_csv(OUTPUT / "differential" / f"{seed}-peer.csv") for seed in SEEDS}
    pd.concat(answers, names=["seed", "line"]).to_csv(
        REFERENCE / "designs.csv.gz", float_format="%.7g"
    )
