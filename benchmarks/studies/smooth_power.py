"""How often the test of a smooth finds a sine of 1 to 12 waves, beside mgcv's on the same rows."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import OUTPUT, rscript, show, verdict
from tests.local import fit

ROWS, K = 300, 40
AMPLITUDES = {0: 0.0, 1: 0.27, 2: 0.32, 3: 0.35, 5: 0.42, 8: 0.5, 12: 0.58}
"""By the number of waves. They keep the better test's power well below 1."""


def draw(waves: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng([waves, seed])
    x = random.random(ROWS)
    curve = AMPLITUDES[waves] * np.sin(2 * np.pi * (waves * x + random.random()))
    return pd.DataFrame({"draw": seed, "x": x, "y": random.normal(curve)})


def rejected(waves: int, repeats: int) -> dict[str, float]:
    draws = [draw(waves, seed) for seed in range(repeats)]
    pd.concat(draws).to_csv(file := OUTPUT / "waves.csv", index=False)
    theirs = np.array(rscript("smooth_power.R", file, K).split(), float)
    ours = np.array([fit(each, f"y ~ s(x, k={K})").term("s(x)").test.p for each in draws])
    return {"ours": np.mean(ours < 0.05), "mgcv": np.mean(theirs < 0.05)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    repeats = parser.parse_args().repeats
    OUTPUT.mkdir(exist_ok=True)
    table = pd.DataFrame({waves: rejected(waves, repeats) for waves in AMPLITUDES}).T
    show("The share of p below 0.05, by the number of waves", table)
    for waves, line in table.drop(0).iterrows():
        verdict(f"{waves} waves, our power over mgcv's", line["ours"] / line["mgcv"], low=0.9)


if __name__ == "__main__":
    main()
