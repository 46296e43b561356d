"""Seeded fits that are hard to finish: mixed terms, outliers, and series of very different size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal, special

from tests.local import fit

FAMILIES = [
    *["gaussian"] * 5,
    *("student_t", "poisson", "quasipoisson", "negbin", "gamma", "tweedie", "bernoulli", "beta"),
]
TERMS = {
    "x": 0.5,
    "s(x)": 0.3,
    "trend(t)": 0.5,
    "season(t, period=12, k=6)": 0.3,
    "vc(trend(t, k=8), by=g)": 0.4,
    "vc(x, by=g)": 0.15,
    "fac(h)": 0.4,
    "fz(g, h, dim=2)": 0.2,
}


@dataclass(frozen=True)
class Case:
    rows: pd.DataFrame
    formula: str
    family: str
    weight: str | None
    troubles: tuple[str, ...]

    def fit(self):
        return fit(self.rows, self.formula, family=self.family, weight=self.weight)


def draw(seed):
    random = np.random.default_rng(seed)
    family, series, steps = (
        random.choice(FAMILIES),
        random.choice([3, 12, 40]),
        random.choice([15, 40]),
    )
    shape, count = (series, steps), series * steps
    g, t = np.divmod(np.arange(count), steps)
    x, h = random.normal(size=count), random.integers(10, size=count)
    troubles = tuple(
        each for each in ("outliers", "sizes", "walks", "quiet") if random.random() < 0.35
    )
    eta = random.normal(0, 0.7, series)[g] + 0.3 * np.sin(x) + 0.3 * np.sin(t * np.pi / 6)
    eta += (
        random.normal(0, 0.3, 10)[h] * random.integers(2)
        + random.normal(0, 0.5, series)[g] * t / steps
    )
    if "walks" in troubles:
        eta += random.normal(0, 0.15, shape).cumsum(axis=1).ravel()
    noise = signal.lfilter(
        [1], [1, -random.choice([0, 0.6, 0.95, -0.4])], random.normal(size=shape)
    )
    sizes = (
        10 ** random.permutation(np.linspace(0, 6, series))[g]
        if "sizes" in troubles
        else np.ones(count)
    )
    y = _label(family, eta, noise.ravel() * (1e-3 if "quiet" in troubles else 0.4), sizes, random)
    if "outliers" in troubles and family not in ("bernoulli", "beta"):
        y[random.choice(count, 1 + count // 100)] *= 100
    terms = ["fac(g)", *(term for term, share in TERMS.items() if random.random() < share)]
    if family == "gaussian" and random.random() < 0.6:
        terms = [*(each for each in terms if "h" not in each), "ar1(t, by=g)"]
    weight = "w" if "ar1" not in terms[-1] and random.random() < 0.3 else None
    rows = pd.DataFrame({"g": g, "h": h, "t": t, "x": x, "y": y, "w": random.integers(1, 6, count)})
    return Case(rows, "y ~ " + " + ".join(terms), str(family), weight, troubles)


def _label(family, eta, noise, sizes, random):
    if family in ("gaussian", "student_t"):
        return sizes * (3 + eta + noise)
    if family in ("bernoulli", "beta"):
        mean = special.expit(eta + np.log10(sizes) - np.log10(sizes).mean())
        shares = np.clip(random.beta(20 * mean, 20 * (1 - mean)), 1e-6, 1 - 1e-6)
        return shares if family == "beta" else 1.0 * (random.random(len(eta)) < mean)
    mean = sizes * np.exp(eta)
    if family == "gamma":
        return random.gamma(4, mean / 4)
    if family == "tweedie":
        return random.gamma(1e-12 + 2 * random.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 4)
    return 1.0 * random.poisson(mean if family == "poisson" else random.gamma(3, mean / 3))


def deviance_over_constants(case, model):
    """On the fit's own rows, with the constant at the mean label."""
    label, at = case.rows["y"].to_numpy(), model.predictor(case.rows).distribution(None)
    weights = case.rows[case.weight] if case.weight else np.ones(len(label))
    constant = {**at.values, "mean": np.full(len(label), np.average(label, weights=weights))}
    own, null = (
        at.response.family.deviance(label, each) @ weights for each in (at.values, constant)
    )
    return own / null
