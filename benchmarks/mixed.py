"""Several large keys: three nested ones at size, and crossed ones beside gpboost and lmer."""

import argparse
import subprocess
import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import OUTPUT, in_new_process, measured, rscript, show, verdict
from fastr_spark import FaStR
from fastr_spark.cli.session import local_session

NESTED_SDS = {"district": 0.8, "school": 0.6, "room": 0.5}


def ours(name: str, formula: str, workers: int) -> dict[str, Any]:
    """The second of two fits too, as in a session that is already warm."""
    rows, found = local_session().read.parquet(str(OUTPUT / f"{name}.parquet")), {}
    for turn in ("seconds", "warm seconds")[: (2 if name == "crossed" else 1)]:
        with measured() as result:
            summary = FaStR(formula=formula, numWorkers=workers).fit(rows).summary
        found[turn] = result["seconds"]
    found |= {"sweeps": summary.iterations, "gb": max(result["worker_gb"], default=0)}
    found["correlation"] = (
        next(iter(summary.correlations["correlation"]), None) if name == "correlated" else None
    )
    return found | summary.terms.set_index("term")["sd"].dropna().to_dict()


def gpboost() -> dict[str, Any]:
    import gpboost

    rows, started = pd.read_parquet(OUTPUT / "crossed.parquet"), time.perf_counter()
    model = gpboost.GPModel(group_data=rows[["a", "b"]].to_numpy(), likelihood="gaussian")
    model.fit(y=rows["y"].to_numpy(), X=np.column_stack([np.ones(len(rows)), rows["x"]]))
    seconds, (_, a, b) = time.perf_counter() - started, np.sqrt(np.asarray(model.get_cov_pars())[0])
    return {"seconds": seconds, "fac(a)": a, "fac(b)": b}


def nested() -> None:
    random = np.random.default_rng(0)
    room = random.permutation(np.arange(5_000_000) % 1_000_000)
    rows = pd.DataFrame({"room": room, "school": room // 4, "district": room // 20})
    effects = (sd * random.normal(size=room.max() + 1)[rows[k]] for k, sd in NESTED_SDS.items())
    rows.assign(y=random.normal(sum(effects))).to_parquet(
        OUTPUT / "nested.parquet", row_group_size=500_000
    )
    formula = "y ~ fac(district) + fac(school) + fac(room)"
    found = in_new_process(ours, name="nested", formula=formula, workers=2)
    for key, sd in NESTED_SDS.items():
        verdict(f"sd of {key}, over the truth", found[f"fac({key})"] / sd, low=0.98, high=1.02)


def crossed(lmer_seconds: float = 600) -> None:
    random, count = np.random.default_rng(0), 1_000_000
    rows = pd.DataFrame({"a": random.integers(50_000, size=count), "x": random.normal(size=count)})
    rows["b"] = random.integers(5_000, size=count)
    effects = random.normal(size=50_000)[rows["a"]] + 0.5 * random.normal(size=5_000)[rows["b"]]
    rows["y"] = random.normal(rows["x"] + effects)
    rows.to_parquet(OUTPUT / "crossed.parquet", row_group_size=250_000)
    rows.to_csv(OUTPUT / "crossed.csv", index=False)
    found = {
        "FaStR": in_new_process(ours, name="crossed", formula="y ~ x + fac(a) + fac(b)", workers=2),
        "gpboost": in_new_process(gpboost),
    }
    try:
        said = rscript("mixed.R", OUTPUT / "crossed.csv", threads=2, timeout=lmer_seconds).split()
        found["lmer"] = dict(zip(("seconds", "fac(a)", "fac(b)"), map(float, said), strict=True))
    except subprocess.TimeoutExpired:
        found["lmer, stopped"] = {"seconds": lmer_seconds}
    table = pd.DataFrame(found).T
    show("Crossed keys, 1 M rows", table)
    verdict(
        "time over the best peer's", table["seconds"].iloc[0] / table["seconds"][1:].min(), high=1
    )


def correlated() -> None:
    random, count = np.random.default_rng(0), 6_000_000
    effects = random.multivariate_normal([0, 0], [[1, -0.2], [-0.2, 0.25]], 1_000_000)
    rows = pd.DataFrame({"g": np.arange(count) % 1_000_000, "x": random.normal(1, 1, count)})
    rows["y"] = random.normal(effects[rows["g"], 0] + effects[rows["g"], 1] * rows["x"])
    rows.to_parquet(OUTPUT / "correlated.parquet", row_group_size=500_000)
    found = in_new_process(ours, name="correlated", formula="y ~ x + (1 + x | g)", workers=2)
    verdict("correlation of 1 M levels, less the truth", found["correlation"] + 0.4, -0.02, 0.02)


PARTS = {part.__name__: part for part in (nested, crossed, correlated)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    OUTPUT.mkdir(exist_ok=True)
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
