"""Random designs, each fitted by us with every key sharded, and by lme4 or mgcv."""

import argparse
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.common import OUTPUT, rscript, show, verdict
from fastr_spark.train.levels import joining
from tests.designs import differences, draw
from tests.local import fit


def compare(seed: int, folder: Path) -> dict[str, Any]:
    design = draw(seed)
    with mock.patch.object(joining, "joined_keys", lambda spec, rows: []):
        model = fit(design.rows, design.formula, family=design.our_family)
    found = differences(model, pd.read_csv(folder / f"{seed}-peer.csv"))
    limit = 0.05 if design.family == "gaussian" else 0.1
    return found | {
        "structure": design.structure,
        "family": design.family,
        "sweeps": model.sweeps,
        "agrees": found["sd"] <= limit and found["estimate"] <= 0.1 and found["se"] <= 0.05,
        "warns": bool(model.estimates.cautions) or not model.estimates.converged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    args, folder = parser.parse_args(), OUTPUT / "differential"
    folder.mkdir(parents=True, exist_ok=True)
    seeds, listed = range(args.first_seed, args.first_seed + args.designs), []
    for seed in seeds:
        design = draw(seed)
        design.rows.to_csv(folder / f"{seed}.csv", index=False)
        listed.append((seed, design.structure, design.family, design.peer))
    columns = ["seed", "structure", "family", "peer"]
    pd.DataFrame(listed, columns=columns).to_csv(folder / "designs.csv", index=False)
    rscript("differential.R", folder)
    found = pd.DataFrame([compare(seed, folder) for seed in seeds], seeds)
    show("The designs that differ", found[~found["agrees"]])
    groups = found.groupby(["structure", found["family"] == "gaussian"])
    show("By structure, and whether Gaussian", groups[["agrees", "warns", "sweeps"]].mean())
    verdict("share of designs that agree", found["agrees"].mean(), low=0.95)
    verdict("designs that differ in silence", (~found["agrees"] & ~found["warns"]).sum(), high=0)


if __name__ == "__main__":
    main()
