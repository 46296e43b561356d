"""The paper's two estimation studies, beside mgcv on the same rows.

A term's error is its mean squared distance from the truth over the training rows, both centred.
A setting's error is the median over repeats of the sum over terms. The hundreds of small fits go
through the real workers without Spark, whose start-up would be most of the time.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.common import FIGURES, rscript, show, verdict
from fastr_spark import simulate
from tests.local import fit

OWNERS = {
    "factorized": {
        "free": ["s(t1)", "fac(i, u)", "vc(s(t1), by=(i, u))"],
        "factorized": ["vf(s(t2), by=(i, u))"],
    },
    "general": {f"x{n}": [f"s(x{n})"] for n in range(1, 6)}
    | {
        "surface": ["te(z1, z2)"],
        "curves": ["s(t)", "fac(i)", "vc(s(t), by=i)"],
        "pairs": ["fac(j, u)"],
    },
}
SETTINGS = [
    ("factorized", family, rows)
    for family in ("gaussian", "bernoulli")
    for rows in (500, 1000, 2000)
]
SETTINGS += [
    ("general", f, rows)
    for f in ("gaussian", "bernoulli", "poisson", "beta")
    for rows in (1000, 2000, 4000)
]


def errors(study: str, data: pd.DataFrame, fitted: pd.DataFrame) -> dict[str, float]:
    missed = pd.DataFrame({name: fitted[name] - data[f"true_{name}"] for name in OWNERS[study]})
    # A pair's mean level could belong to either of the factorized study's terms.
    centre = (
        missed.groupby([data["i"], data["u"]]).transform("mean")
        if study == "factorized"
        else missed.mean()
    )
    return dict(((missed - centre) ** 2).mean())


def run_setting(study: str, family: str, rows: int, repeats: int) -> list[dict[str, object]]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(repeats):
            processes = {"": simulate.additive(family, seed)}
            if study == "factorized":
                processes = {
                    f", rank {d}": simulate.factorized_smooths(family, d, seed) for d in (3, 6)
                }
            data, path = next(iter(processes.values())).pandas(rows), Path(folder) / "rows.csv"
            data.to_csv(path, index=False)
            rscript("paper_studies.R", study, family, path)
            theirs = errors(study, data, pd.read_csv(f"{path}.mgcv"))
            for rank, process in processes.items():
                parts = pd.DataFrame(
                    fit(data, process.formula, family=family).predictor(data).contributions("mean")
                )
                ours = pd.DataFrame(
                    {name: parts[terms].sum(axis=1) for name, terms in OWNERS[study].items()}
                )
                setting = {"study": study, "setting": f"{family}, N={rows}{rank}"}
                for method, terms in (("FaStR", errors(study, data, ours)), ("mgcv", theirs)):
                    found.append(setting | {"method": method, "error": sum(terms.values())} | terms)
    return found


def draw(results: pd.DataFrame) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, (study, part) in zip(figure.subplots(1, 2), results.groupby("study"), strict=True):
        settings = list(dict.fromkeys(part["setting"]))
        for shift, (method, own) in zip((-0.15, 0.15), part.groupby("method"), strict=True):
            axes.scatter(
                own["error"], own["setting"].map(settings.index) + shift, s=10, label=method
            )
        axes.set_yticks(range(len(settings)), settings)
        axes.set(
            xscale="log",
            xlabel="M(I)SE, summed over terms; one dot a repeat",
            title=f"The {study} study",
        )
        axes.invert_yaxis()
    axes.legend()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "paper-studies.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    repeats = parser.parse_args().repeats
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(run_setting, *setting, repeats) for setting in SETTINGS]
        results = pd.DataFrame([row for job in jobs for row in job.result()])
    medians = results.groupby(["method", "study", "setting"], sort=False).median()
    ratios = medians.loc["FaStR"] / medians.loc["mgcv"]
    table = pd.DataFrame({method: medians.loc[method]["error"] for method in ("FaStR", "mgcv")})
    show("Median M(I)SE", table.assign(ratio=ratios["error"]))
    show("Ours over mgcv's, term by term", ratios.drop(columns="error"))
    verdict("the largest ratio of a setting", ratios["error"].max(), high=1.1)
    draw(results)


if __name__ == "__main__":
    main()
