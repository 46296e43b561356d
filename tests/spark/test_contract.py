"""Every basis, in every kind of term, with every family and both solvers."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRModel, LocalModel
from fastr_spark.model.families import FAMILIES
from fastr_spark.model.families.coupled import Coupled
from fastr_spark.model.families.links import LINKS
from tests.frames import to_pandas, to_spark
from tests.local import fit, rmse
from tests.truth import labels

EDGES = [(f"r{n}", f"r{n + 1}") for n in range(5)]
BASES = {
    "s(x, k=6)": lambda d: np.sin(5 * d["x"]),
    "s(h, k=6, bs='cc', period=24)": lambda d: np.cos(2 * np.pi * d["h"] / 24),
    "s(h, k=6, bs='cr')": lambda d: np.tanh(d["h"] / 4 - 3),
    "te(x, h, k=4)": lambda d: (d["x"] - 0.5) * (d["h"] / 12 - 1) + 2 * d["x"] - d["h"] / 24,
    "mrf(region, graph=chain)": lambda d: np.cos(0.6 * d["region"].str[1].astype(int)),
}
USES = {
    "{}": lambda d: 1,
    "vc({}, by=a)": lambda d: d["a"] % 3 - 1,
    "vc({}, times=z)": lambda d: d["z"],
    "vf({}, by=(a, b), dim=1)": lambda d: (2 * (d["a"] % 2) - 1) * (2 * (d["b"] % 2) - 1),
}
OTHERS = {
    "vc(z, by=a)": lambda d: d["z"] * (d["a"] % 3 - 1),
    "fz(a, b, c, dim=3)": lambda d: (
        (2 * (d["a"] % 2) - 1) * (2 * (d["b"] % 2) - 1) * (1 + d["c"]) / 2
    ),
    "fac(a, b)": lambda d: np.cos(d["a"] * d["b"]),
}
TERMS = OTHERS | {
    use.format(basis): lambda d, shape=shape, amount=amount: shape(d) * amount(d)
    for use, amount in USES.items()
    for basis, shape in BASES.items()
}
# `test_textbook.py` has the others, whose mean or quantiles mean something else.
# `test_coupled.py` has the families whose parameters are coupled.
PLAIN = [
    name
    for name, each in FAMILIES.items()
    if each.has_likelihood and not (each.has_levels or isinstance(each, Coupled))
]
# Each term meets two families, and each family several terms.
CASES = [
    (term, PLAIN[(number + turn) % len(PLAIN)], solver)
    for number, term in enumerate(TERMS)
    for turn, solver in ((0, "newton"), (5, "adam"))
]


def make(term, family, rows=3000):
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            name: random.integers(levels, size=rows)
            for name, levels in zip("abc", (6, 4, 3), strict=True)
        }
    )
    data = data.assign(
        x=random.random(rows), h=24 * random.random(rows), z=random.normal(0, 0.8, rows)
    )
    data["region"] = [f"r{n}" for n in random.integers(6, size=rows)]
    data["eta"] = TERMS[term](data)
    data["y"] = labels(family, data["eta"].to_numpy(), random)[0]
    return data


def assert_recovered(eta, data, family):
    """In root mean square, so that a bias counts. Binary labels say little."""
    assert rmse(eta, data["eta"]) < (0.35 if family == "bernoulli" else 0.25) * data["eta"].std()


@pytest.mark.parametrize(("term", "family", "solver"), CASES)
def test_the_truth_is_recovered(term, family, solver):
    data = make(term, family)
    model = fit(
        data, f"y ~ {term}", family=family, solver=solver, graphs={"chain": EDGES}, max_iter=25
    )
    assert_recovered(model.predictor(data).distribution(None).predictors["mean"], data, family)


def effect_at_rows(spark, model, name, rows):
    """A term's values for some rows, and the same read from the effects tables."""
    effect = model._fitted.effect(name)
    if effect.term.factorized and not effect.term.smooth:
        factors = {
            (f["key"], f["level"]): f["values"] for f in model.effects()["factors"].collect()
        }
        return rows, [
            np.prod([factors[key, str(row[key])] for key in "abc"], axis=0).sum()
            for _, row in rows.iterrows()
        ]
    keys = [variable.column for key in effect.term.keys for variable in key]
    if effect.term.smooth:
        table = to_pandas(model.curves(name, to_spark(spark, rows) if keys else None))
    else:
        table = to_pandas(model.effects()["levels"])
    table = table.sample(min(len(table), 20), random_state=0).reset_index()
    points = pd.concat([rows[:1]] * len(table), ignore_index=True).assign(z=1.0)
    for number, key in enumerate(keys):
        points[key] = [int(parts[number]) for parts in table["level_parts"]]
    for axis, column in zip(
        effect.basis.axes if effect.term.smooth else (), ("x", "x2"), strict=False
    ):
        points[axis.variable.column] = table[column]
    assert table["se"].notna().all() == (model.summary.solver == "newton")
    return points, table["estimate"].to_numpy()


# Spark treats the solvers alike, so they take turns here. The quick cases meet each basis and use.
QUICK = (0, 1, 2, 3, 6, 9, 12, 15, 18)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("term", "family", "solver"),
    [
        pytest.param(*CASES[2 * n + n % 3 // 2], marks=[pytest.mark.slow] * (n not in QUICK))
        for n in range(len(TERMS))
    ],
)
def test_the_contract_holds_through_spark(spark, tmp_path, term, family, solver):
    data = make(term, family)
    to_spark(spark, pd.DataFrame(EDGES, columns=["from", "to"])).createOrReplaceTempView("chain")
    frame = to_spark(spark, data)
    FaStR(formula=f"y ~ {term}", family=family, solver=solver, maxIter=25).fit(frame).save(
        tmp_path / "model"
    )
    model = FaStRModel.load(tmp_path / "model").setQuantilesCol("quantiles")
    name = model.summary.terms["term"].iloc[-1]

    points, listed = effect_at_rows(spark, model, name, data[:30])
    rows = pd.concat([data, points], ignore_index=True)
    scored = to_pandas(model.transform(model.contributions(to_spark(spark, rows))))
    eta = LINKS[model.summary.link].forward(scored["prediction"].to_numpy())
    assert_recovered(eta[: len(data)], data, family)
    local = LocalModel.load(tmp_path / "model").transform(rows, quantilesCol="quantiles")
    for column in ("prediction", "quantiles"):
        assert np.array(local[column].tolist()) == pytest.approx(np.array(scored[column].tolist()))
    assert (scored["intercept"] + scored[name]).to_numpy() == pytest.approx(eta, abs=1e-6)
    assert scored[name][len(data) :].to_numpy() == pytest.approx(listed, abs=1e-4)
    low, _, high = np.array(scored["quantiles"][: len(data)].tolist()).T
    if family != "binomial":  # Its quantiles need trialsCol.
        # A label on a quantile may belong to either side, as counts and exact zeros do.
        assert data["y"].between(low, high).mean() > 0.88
        assert data["y"].between(low, high, inclusive="neither").mean() < 0.92
