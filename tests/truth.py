"""Data with a known truth."""

import numpy as np
import pandas as pd
from scipy import special

from fastr_spark.reporting.curves import Z_95, Grid, coefficients
from fastr_spark.storage.cells import unpack
from tests.local import fit


def labels(family, eta, random, sd=0.5):
    """Labels of any family whose mean follows `eta` through the default link, and that mean."""
    rate, share, rows = np.exp(eta), special.expit(eta), len(eta)
    beta = np.clip(random.beta(20 * share, 20 * (1 - share)), 1e-6, 1 - 1e-6)
    amounts = random.poisson(2 * rate**0.5)
    draws = {
        "gaussian": (eta + sd * random.normal(size=rows), eta),
        "student_t": (eta + sd * random.standard_t(4, rows), eta),
        "bernoulli": (random.binomial(1, share), share),
        "binomial": (random.binomial(8, share) / 8, share),
        "beta": (beta, share),
        "inflated_beta": (
            np.where(random.random(rows) < 0.1, random.binomial(1, share), beta),
            share,
        ),
        "poisson": (random.poisson(rate), rate),
        "negbin": (random.negative_binomial(4, 4 / (4 + rate)), rate),
        "gamma": (random.gamma(4, rate / 4), rate),
        "tweedie": (random.gamma(amounts + 1e-300, 0.5 * rate**0.5) * (amounts > 0), rate),
    }
    draws |= {"quasipoisson": draws["negbin"], "quasibinomial": draws["binomial"]}
    return draws[family][0].astype(float), draws[family][1]


def ratings(rows=4000, users=60, items=30, seed=0, sd=0.3, family="gaussian"):
    """A small case of the paper's equation 4."""
    random = np.random.default_rng(seed)
    user, item, t = (
        random.integers(users, size=rows),
        random.integers(items, size=rows),
        random.random(rows),
    )
    a, b = random.normal(size=(users, 5))[user], random.normal(size=(items, 5))[item]
    x, wave = random.normal(size=rows), np.cos(np.pi * t)
    eta = 0.5 * x + 0.5 * np.sin(6 * t) + 0.4 * (a[:, 0] + b[:, 0]) + 0.3 * a[:, 1] * wave
    eta += 0.3 * (a[:, 2:4] * b[:, 2:4]).sum(axis=1) + 0.3 * a[:, 4] * b[:, 4] * wave
    y, mean = labels(family, eta, random, sd)
    return pd.DataFrame({"user": user, "item": item, "t": t, "x": x, "y": y, "mean": mean})


EQUATION_4 = (
    "y ~ x + s(t) + fac(user) + fac(item) + vc(s(t), by=user) + fz(user, item, dim=2)"
    " + vf(s(t, k=5), by=(user, item), dim=1)"
)


def coverage(family, seed, nested=False, rows=6000, users=150, items=40):
    """For one simulation, the share of each kind of band that holds the truth. If `nested`,
    each user has ten items of their own."""
    random = np.random.default_rng(seed)
    user, item, t = np.arange(rows) % users, random.integers(items, size=rows), random.random(rows)
    if nested:
        item, items = 10 * user + item % 10, 10 * users
    data = pd.DataFrame({"user": user, "item": item, "t": t, "x": random.normal(size=rows)})
    data["between"] = random.normal(size=users)[user]
    effects, amplitudes = (
        0.5 * random.normal(size=users),
        random.normal(size=(users, 3)) * [0.5, 0.3, 0.15],
    )

    def waves(at):
        return np.cos(np.pi * np.outer(at, [1, 2, 3])) - np.cos(
            np.pi * np.outer(t, [1, 2, 3])
        ).mean(axis=0)

    def trend(at):
        return 0.7 * (np.sin(5 * at) - np.sin(5 * t).mean())

    eta = 0.3 * data["x"] - 0.3 * data["between"] + trend(t) + effects[user]
    eta += 0.4 * random.normal(size=items)[item] + (amplitudes[user] * waves(t)).sum(axis=1)
    data["y"] = labels(family, eta.to_numpy(), random)[0]
    formula = "y ~ x + between + s(t) + fac(user) + vc(s(t), by=user) + fac(item)"
    model = fit(data, formula, family=family)

    def covered(estimate, se, truth):
        return float(np.mean(np.abs(estimate - truth) <= Z_95 * se))

    grids = {each.term.name: Grid(model.spec, each) for each in model.spec.effects}
    block, table = model.spec.tables["key0"], model.tables["key0"]
    stored = (
        unpack(table["weights"], block.width),
        unpack(table["covariances"], 2 * len(block.pairs[0])),
    )
    slopes, at = coefficients(model.spec, model.estimates)[1:], grids["s(t)"].axes[0].values
    return {
        "slopes": covered(*np.array([(each.estimate, each.se) for each in slopes]).T, [0.3, -0.3]),
        "global smooth": covered(*grids["s(t)"].of_global(model.estimates), trend(at)),
        "level effects": covered(*grids["fac(user)"].of_levels(*stored), effects[:, None]),
        "level curves": covered(
            *grids["vc(s(t), by=user)"].of_levels(*stored), amplitudes @ waves(at).T
        ),
    }


def drifting_events(users, items, events, seed=0):
    """Each user's taste and each item's popularity move smoothly between three random states."""
    random = np.random.default_rng(seed)
    activity = random.lognormal(0, 0.7, users)
    user, ts = random.choice(users, events, p=activity / activity.sum()), random.random(events)
    tastes, traits = random.normal(size=(3, users, 5)), 0.9 * random.normal(size=(5, items))
    popularity, item = random.normal(size=(3, items)), np.empty(events, int)
    for rows in np.array_split(np.arange(events), 1 + events * items // 10**7):
        t = ts[rows]
        mix = np.stack([(1 - t) ** 2, 2 * t * (1 - t), t**2])
        mix /= np.linalg.norm(mix, axis=0)
        scores = np.einsum("sr,srd->rd", mix, tastes[:, user[rows]]) @ traits + mix.T @ popularity
        item[rows] = np.argmax(scores + random.gumbel(size=scores.shape), axis=1)
    return pd.DataFrame({"user": user, "item": item, "ts": ts})


def habits(users=300, items=50, events=20):
    """An event is the item after the user's last, the user's own staple, or any. Near the end, the
    last item becomes a hit."""
    random, ordinary = np.random.default_rng(0), items - 1
    times = np.sort(random.random((users, events)), axis=1)
    chosen = random.integers(ordinary, size=(users, events))
    for step in range(1, events):
        kind = random.random(users)
        causes = [(times[:, step] > 0.85) & (kind > 0.88), kind < 0.4, kind < 0.6]
        picks = [ordinary, (chosen[:, step - 1] + 1) % ordinary, 7 * np.arange(users) % ordinary]
        chosen[:, step] = np.select(causes, picks, chosen[:, step])
    user = np.repeat(np.arange(users), events)
    return pd.DataFrame({"user": user, "item": chosen.ravel(), "ts": times.ravel()})
