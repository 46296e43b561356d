"""Whether fits finish by themselves: python -m benchmarks.studies.awkward_fits [--fits 500]"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd

from benchmarks.common import show, verdict
from tests.awkward import deviance_over_constants, draw


def outcome(seed: int) -> dict[str, Any]:
    case, started = draw(seed), time.perf_counter()
    found = {"seed": seed, "family": case.family, "rows": len(case.rows), "weight": case.weight}
    found |= {"troubles": " ".join(case.troubles), "formula": case.formula}
    try:
        model = case.fit()
    except Exception as error:
        return found | {"converged": False, "error": repr(error)[:80]}
    return found | {
        "converged": model.estimates.converged,
        "sweeps": model.sweeps,
        "deviance": deviance_over_constants(case, model),
        "seconds": time.perf_counter() - started,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.processes) as pool:
        table = pd.DataFrame(pool.map(outcome, range(args.first_seed, args.first_seed + args.fits)))
    # A model whose terms have all shrunk away is the constant one, up to rounding.
    is_worse = table["deviance"] > 1.001
    show(
        "Fits that failed, did not converge or lost to the constant",
        table[is_worse | ~table["converged"]],
    )
    show("Sweeps and seconds", table[["sweeps", "seconds"]].describe())
    verdict("fits that are worse than the constant model", is_worse.sum(), high=0)
    verdict("share that converged", table["converged"].mean(), low=0.99)


if __name__ == "__main__":
    main()
