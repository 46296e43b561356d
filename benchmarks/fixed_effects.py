"""Two fixed effects of 1 M and 50,000 levels on 10 M rows, with clustered errors, beside pyfixest.

Each contender starts from the same Parquet file in a new process, and has both cores.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import OUTPUT, in_new_process, in_turns, measured, verdict

FILE = OUTPUT / "fixed_effects.parquet"
FORMULA = "y ~ x + z | person + firm"
ROWS, PERSONS, FIRMS = 10_000_000, 1_000_000, 50_000


def write_rows(moves: float) -> None:
    """A person has ten years, and changes to a random firm in a share `moves` of them."""
    random, shape = np.random.default_rng(0), (PERSONS, ROWS // PERSONS)
    starts = np.where(random.random(shape) < moves, np.arange(shape[1]), 0)
    firms = random.integers(FIRMS, size=shape)
    firm = np.take_along_axis(firms, np.maximum.accumulate(starts, axis=1), axis=1).ravel()
    person = np.repeat(np.arange(PERSONS), shape[1])
    effects = random.normal(size=PERSONS)[person] + 0.5 * random.normal(size=FIRMS)[firm]
    x, z = random.normal(0.5 * effects), random.normal(size=ROWS)
    y = random.normal(effects + x * random.normal(1, 0.5, PERSONS)[person] - 0.5 * z)
    rows = pd.DataFrame({"person": person, "firm": firm, "x": x, "z": z, "y": y})
    rows.to_parquet(FILE, row_group_size=500_000)


def ours() -> dict[str, Any]:
    from fastr_spark import FaStR
    from fastr_spark.cli.session import local_session

    rows = local_session().read.parquet(str(FILE))
    with measured() as result:
        summary = FaStR(formula=FORMULA, clusterCol="person", numWorkers=2).fit(rows).summary
    found = {
        "seconds": result["seconds"],
        "gb": max(result["worker_gb"]),
        "sweeps": summary.iterations,
    }
    return found | summary.coefficients.loc[0, ["estimate", "se"]].to_dict() | summary.seconds


def pyfixest() -> dict[str, Any]:
    from pyfixest import feols

    with measured() as result:
        fit = feols(FORMULA, pd.read_parquet(FILE), vcov={"CRV1": "person"})
    found = {"seconds": result["seconds"], "gb": result["driver_gb"]}
    return found | {"estimate": fit.coef()["x"], "se": fit.se()["x"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=float, nargs="+", default=[1.0, 0.1])
    OUTPUT.mkdir(exist_ok=True)
    for moves in parser.parse_args().moves:
        write_rows(moves)
        contenders = {each.__name__: partial(in_new_process, each) for each in (ours, pyfixest)}
        table = in_turns(f"A new firm in {moves:.0%} of the years", contenders)
        own, theirs = table["ours"], table["pyfixest"]
        verdict("time over pyfixest's", (own["seconds"] / theirs["seconds"]).median(), high=1)
        away = (own["estimate"] - theirs["estimate"]) / theirs["se"]
        verdict("the slope less pyfixest's, in its errors", away[0], -0.05, 0.05)
        verdict("its error over pyfixest's", own["se"][0] / theirs["se"][0], 0.97, 1.03)


if __name__ == "__main__":
    main()
