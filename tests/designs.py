"""Seeded mixed-model designs: nesting, crossing, balance, rows a level, family, and covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from fastr_spark.reporting.curves import coefficients

STRUCTURES = {
    "one key": "a",
    "nested": "ab",
    "three nested": "abc",
    "partly nested": "ab",
    "crossed": "ab",
    "crossed with pairs": "abc",
    "nested and crossed": "abc",
    "slope": "a",
    "smooth": "a",
}
CHANCES = {
    "bernoulli": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


@dataclass
class Design:
    structure: str
    family: str
    rows: pd.DataFrame
    formula: str
    peer: str

    @property
    def our_family(self):
        return (
            f"bernoulli(link={self.family})"
            if self.family in ("probit", "cloglog")
            else self.family
        )


def _keys(structure, random):
    levels = int(random.integers(30, 160))
    count = int(np.clip(levels * random.choice([4, 8, 16, 40]), 400, 3000))
    popularity = np.exp(random.choice([0, 1]) * random.normal(size=levels))
    a = random.choice(levels, count, p=popularity / popularity.sum())
    inner = a * 4 + random.integers(random.integers(2, 5), size=count)
    other = random.integers(random.integers(20, 120), size=count)
    if structure == "partly nested":
        moved = random.random(count) < random.choice([0.02, 0.2])
        return {"a": np.where(moved, random.permutation(a), a), "b": inner}
    few = other % 6
    return {
        "nested": {"a": a, "b": inner},
        "three nested": {"a": a, "b": inner, "c": inner * 2 + other % 2},
        "crossed": {"a": a, "b": other},
        "crossed with pairs": {"a": a, "b": few + 6 * (a % 4), "c": a * 6 + few},
        "nested and crossed": {"a": a, "b": inner, "c": other},
    }.get(structure, {"a": a})


def draw(seed):
    random = np.random.default_rng(seed)
    structure = list(STRUCTURES)[seed % len(STRUCTURES)]
    family = random.choice(["gaussian", "poisson", *CHANCES], p=[0.45, 0.25, 0.2, 0.05, 0.05])
    family = "gaussian" if structure == "smooth" else str(family)
    rows = pd.DataFrame(_keys(structure, random))
    count = len(rows)
    eta = sum(
        random.uniform(0.4, 1.1) * random.normal(size=rows[k].max() + 1)[rows[k]] for k in rows
    )
    x = random.lognormal(0, 0.8, count) if random.random() < 0.5 else random.normal(size=count)
    rows["x"] = random.choice([1, 0.01, 100]) * (x + random.choice([0, 0, 200, 2000]))
    rows["between"] = random.normal(size=rows["a"].max() + 1)[rows["a"]]
    eta = eta + 0.3 * (x - x.mean()) / x.std() + 0.3 * rows["between"] + random.uniform(-1.5, 0.5)
    ours, peer = (
        [form.format(key) for key in STRUCTURES[structure]] for form in ("fac({})", "(1|{})")
    )
    if structure == "slope":
        rows["z"] = random.normal(random.choice([0, 2]), 1, count)
        eta = eta + 0.5 * random.normal(size=rows["a"].max() + 1)[rows["a"]] * rows["z"]
        ours, peer = [*ours, "vc(z, by=a)"], [*peer, "(0+z|a)"]
    if structure == "smooth":
        rows["w"] = random.lognormal(0, random.choice([0.3, 1.3]), count)
        eta = eta + np.log1p(rows["w"])
        ours, peer = ["s(w)", *ours], ["s(w, bs='cr')", "s(a, bs='re')"]
    if family in CHANCES:
        rows["y"] = random.binomial(1, CHANCES[family](eta))
    else:
        rows["y"] = random.poisson(np.exp(eta)) if family == "poisson" else random.normal(eta)
    return Design(
        structure, family, rows, *("y ~ x + between + " + " + ".join(t) for t in (ours, peer))
    )


def differences(model, peer):
    """The largest of each kind: sds and errors as shares, and estimates in standard errors.
    An sd under 0.1, a tenth of the noise, is compared with 0.1."""
    sds, estimates, errors = (
        peer[peer["kind"] == kind].set_index("name")["value"] for kind in ("sd", "estimate", "se")
    )
    own = [model.term("vc(z, by=a)" if key == "slope" else f"fac({key})").sd for key in sds.index]
    found = np.array(
        [(each.estimate, each.se) for each in coefficients(model.spec, model.estimates)]
    )
    return {
        "sd": float(np.max(np.abs(own - sds) / np.maximum(sds, 0.1))),
        "estimate": float(np.max(np.abs(found[:, 0] - estimates) / errors)),
        "se": float(np.max(np.abs(found[:, 1] / errors - 1))),
    }
