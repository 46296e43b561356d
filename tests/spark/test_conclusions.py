"""From a fit to a conclusion, through Spark: errors, average effects, draws and advice."""

import re

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning, LocalModel, switches
from fastr_spark.cli.main import main
from fastr_spark.formula import limits
from tests.frames import predictions, to_pandas, to_spark
from tests.peers import FROM_PYTHON, FROM_R, assert_agrees, rows_of

WAGES = rows_of("wagepan")
BIRTHS = pd.DataFrame(FROM_PYTHON["sets"]["birthwt"])


def saved(model, folder):
    model.save(folder / "model")
    return FaStRModel.load(folder / "model")


@pytest.mark.parametrize("model", FROM_PYTHON["averaged"], ids=lambda each: each["set"])
def test_average_effects_are_those_of_marginaleffects(spark, model):
    rows = to_spark(spark, pd.DataFrame(FROM_PYTHON["sets"][model["set"]]))
    fitted = FaStR(formula=model["formula"], family=model["family"]).fit(rows)
    for call in model["calls"]:
        variable = [call["variable"]] if call["variable"] else []
        assert_agrees(getattr(fitted, call["method"])(rows, *variable, by=call["by"]), call)


def test_clustered_fixed_effects_hold_in_a_saved_model_and_its_averages(
    spark, tmp_path, monkeypatch
):
    monkeypatch.setattr(switches, "DRIVER_LEVELS", 200)  # Spark then numbers the clusters.
    theirs, rows = FROM_PYTHON["fixed"][3], to_spark(spark, WAGES)
    model = saved(FaStR(formula=theirs["formula"], clusterCol="NR").fit(rows), tmp_path)
    summary = model.summary
    assert_agrees(summary.coefficients, theirs)
    # Of the 545 men, one is alone with his years of schooling, and so is fitted exactly.
    assert "clustered by nr, 544 clusters" in str(summary) and summary.clusters == 544
    effect, names = model.avgSlopes(rows, "union"), ["estimate", "se", "lower", "upper", "p"]
    assert effect.loc[0, names].tolist() == pytest.approx(
        summary.coefficients.loc[0, names].tolist(), rel=1e-4
    )
    assert model.avgPredictions(rows)["estimate"][0] == pytest.approx(WAGES["lwage"].mean())
    assert list(LocalModel.load(tmp_path / "model").predict(WAGES)) == pytest.approx(
        predictions(model, rows)
    )
    for variable, message in (("year", "is a key"), ("hours", "does not use")):
        with pytest.raises(FaStRError, match=message):
            model.avgComparisons(rows, variable)


def test_an_inflated_model_predicts_draws_and_finds_no_fault(spark, tmp_path):
    owls = rows_of("Owls")
    rows, formula = to_spark(spark, owls), "SiblingNegotiation ~ FoodTreatment + (1 | Nest)"
    plain = FaStR(formula=formula, family="poisson").fit(rows)
    assert "extra zeros" in [each.check for each in plain.check(rows)]
    model = saved(
        FaStR(formula=f"{formula}; zero ~ FoodTreatment", family="nbinom2").fit(rows), tmp_path
    )
    assert not {"extra zeros", "overdispersion"} & {each.check for each in model.check(rows)}
    drawn = to_pandas(model.transform(model.simulate(rows, 40, seed=1)))
    draws = drawn.filter(like="sim_").to_numpy()
    assert draws.shape[1] == 40 and draws.mean() == pytest.approx(
        drawn["prediction"].mean(), rel=0.03
    )
    assert np.mean(draws == 0) == pytest.approx(np.mean(owls["SiblingNegotiation"] == 0), abs=0.02)
    means = model.avgPredictions(rows, by="FoodTreatment")
    assert means["estimate"].tolist() == pytest.approx(
        drawn.groupby("FoodTreatment")["prediction"].mean().tolist()
    )
    assert model.evaluate(rows)["log_score"] == pytest.approx(model.summary.loss, rel=1e-4)


@pytest.mark.slow
def test_a_beta_binomial_takes_its_trials_from_either_column(spark, tmp_path):
    theirs = next(each for each in FROM_R["models"] if each["family"] == "betabinomial")
    rows = to_spark(spark, rows_of("cbpp").eval("share = incidence / size"))
    counts = saved(FaStR(formula=theirs["formula"], family="betabinomial").fit(rows), tmp_path)
    shares = FaStR(formula="share ~ period", family="betabinomial", weightCol="size").fit(rows)
    for model in (counts, shares):
        assert_agrees(model.summary.coefficients, theirs)
        residuals = to_pandas(model.residuals(rows, "pearson"))["residual"]
        assert np.mean(residuals**2) == pytest.approx(1, abs=0.25)
    assert -56 * counts.evaluate(rows)["log_score"] == pytest.approx(
        theirs["log_likelihood"][0], abs=0.01
    )
    drawn = to_pandas(counts.simulate(rows))
    assert drawn["sim_1"].between(0, drawn["size"]).all() and drawn["sim_1"].max() > 1


def test_a_label_of_two_words_has_the_second_as_its_success(spark, tmp_path):
    rows = to_spark(spark, BIRTHS.assign(word=np.where(BIRTHS["low"], "yes", "no")))
    numbers = FaStR(formula="low ~ age", family="binomial").fit(rows)
    words = saved(FaStR(formula="word ~ age", family="binomial").fit(rows), tmp_path)
    assert "Success: yes" in str(words.summary)
    assert words.evaluate(rows) == pytest.approx(numbers.evaluate(rows))
    turned = FaStR(formula='factor(word, levels=c("yes", "no")) ~ age', family="binomial").fit(rows)
    assert turned.summary.coefficients["estimate"].tolist() == pytest.approx(
        (-words.summary.coefficients["estimate"]).tolist(), rel=1e-4
    )
    with pytest.raises(FaStRError, match="needs two values"):
        FaStR(formula="Age ~ Days", family="binomial").fit(to_spark(spark, rows_of("quine")))


@pytest.mark.parametrize(
    "groups", ["g + s(t, by=g)", "s(t) + fac(g) + vc(s(t), by=g)", "g + vc(s(t), by=g)"]
)
def test_a_difference_is_that_of_the_predictions(spark, groups):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"t": random.random(600), "g": random.choice(list("abc"), 600)})
    rows["y"] = random.normal(np.sin(6 * rows["t"]) + (3 + rows["t"]) * (rows["g"] == "b"), 0.3)
    model = FaStR(formula=f"y ~ {groups}").fit(to_spark(spark, rows))
    found = to_pandas(model.difference(groups.rpartition(" + ")[2], "b", "c"))
    b, c = (
        predictions(model, to_spark(spark, pd.DataFrame({"t": found["x"], "g": g}))) for g in "bc"
    )
    assert found["estimate"].to_numpy() == pytest.approx(b - c, abs=1e-4)
    assert 0.3 / 10 < found["se"].median() < 0.3 / 3


@pytest.mark.parametrize("term", ["factor(nr)", "hours:factor(nr)", "s(hours, by=factor(nr))"])
@pytest.mark.slow
def test_the_advice_for_too_many_categories_works_and_keeps_the_model(spark, monkeypatch, term):
    rows, formula = (
        to_spark(spark, WAGES[: 900 if term.startswith("s(") else 200]),
        "lwage ~ union + {}",
    )
    with monkeypatch.context() as patch:
        patch.setattr(limits, "CATEGORIES", 20)
        with pytest.raises(FaStRError, match="more than the limit") as refusal:
            FaStR(formula=formula.format(term)).fit(rows)
    hints = re.findall(r"(?:fe|fac|vc)\((?:[^()]|\(x\))*\)", str(refusal.value))
    hints = [each.replace("(x", "(hours") for each in hints if ", a)" not in each]
    slopes = [
        FaStR(formula=formula.format(each))
        .fit(rows)
        .summary.coefficients.set_index("name")["estimate"]["union"]
        for each in hints
    ]
    assert np.isfinite(slopes).all() and slopes
    if not term.startswith("s("):
        meant = FaStR(formula=formula.format(term)).fit(rows).summary.coefficients["estimate"][1]
        assert slopes == pytest.approx([meant] * len(hints), abs=1e-3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"formula": "lwage ~ union | nr", "solver": "adam"}, "Leave solver unset"),
        ({"formula": "lwage ~ fz(nr, year)", "clusterCol": "nr"}, r"with fz\(\)"),
        ({"formula": "educ ~ union", "family": "ordinal", "standardErrors": "robust"}, "ordinal"),
        ({"formula": "union ~ educ", "family": "betabinomial"}, "each row's trials"),
        ({"formula": "lwage ~ union", "clusterCol": "person"}, "no column 'person'"),
    ],
)
def test_errors_that_could_not_be_right_are_refused(spark, params, message):
    with pytest.raises(FaStRError, match=message):
        FaStR(**params).fit(to_spark(spark, WAGES[:80]))


@pytest.mark.slow
def test_new_bases_survive_saving_and_have_their_tables(spark, tmp_path):
    formula = "lwage ~ te(hours, exper, educ, k=4) + bs(year, 4) + ns(nr, 2) + ordered(married)"
    rows = to_spark(spark, WAGES[:1200])
    fitted = FaStR(formula=formula).fit(rows)
    model = saved(fitted, tmp_path)
    assert list(LocalModel.load(tmp_path / "model").predict(WAGES[:1200])) == pytest.approx(
        predictions(fitted, rows)
    )
    points = to_pandas(model.effects()["curves"]).rename(
        columns={"x": "hours", "x2": "exper", "x3": "educ"}
    )
    grid = to_spark(spark, points[["hours", "exper", "educ"]].assign(year=1980, nr=13, married=0))
    assert to_pandas(model.contributions(grid))["te(hours, exper, educ)"].tolist() == pytest.approx(
        points["estimate"].tolist(), abs=1e-5
    )
    assert "te(hours, exper, educ)" in model.report()


@pytest.mark.slow
def test_the_command_line_clusters_a_label_of_words_on_two_workers(spark, tmp_path):
    rows = WAGES.assign(member=np.where(WAGES["union"], "trade", "other"))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = [
        "--input",
        tmp_path / "rows.csv",
        "--model",
        tmp_path / "model",
        "--family",
        "binomial",
    ]
    flags += ["--formula", "member ~ married + s(hours) | year", "--cluster", "nr", "--select"]
    assert main(["fit", *map(str, flags), "--workers", "2"]) == 0
    params = {"family": "binomial", "clusterCol": "nr", "select": True}
    same = FaStR(formula="union ~ married + s(hours) | year", **params).fit(to_spark(spark, rows))
    assert_agrees(
        FaStRModel.load(tmp_path / "model").summary.coefficients, same.summary.coefficients
    )
    place = ["--model", str(tmp_path / "model"), "--input", str(tmp_path / "rows.csv")]
    assert (
        main(
            [
                "averages",
                *place,
                "--slope",
                "hours",
                "--by",
                "year",
                "--output",
                str(tmp_path / "slopes"),
            ]
        )
        == 0
    )
    written = pd.read_parquet(tmp_path / "slopes")
    assert_agrees(
        written.sort_values("year"), same.avgSlopes(to_spark(spark, rows), "hours", "year")
    )
    assert main(["predict", *place, "--draws", "2", "--output", str(tmp_path / "drawn")]) == 0
    drawn = pd.read_parquet(tmp_path / "drawn")
    assert drawn["sim_2"].mean() == pytest.approx(rows["union"].mean(), abs=0.02)


@pytest.mark.slow
def test_averages_count_repeats_keep_null_groups_and_say_what_they_skip(spark):
    rows = BIRTHS.assign(w=1 + BIRTHS.index % 3, group=np.where(BIRTHS["age"] > 25, "old", None))
    params = {"formula": "low ~ age + smoke", "family": "bernoulli"}
    model = FaStR(**params, weightCol="w").fit(to_spark(spark, rows))
    repeated = to_spark(spark, rows.loc[rows.index.repeat(rows["w"])].drop(columns="w"))
    found = model.avgSlopes(to_spark(spark, rows), "age", by="group")
    assert found["group"].isna().tolist() == [True, False] and found["n"].sum() == rows["w"].sum()
    assert_agrees(found, FaStR(**params).fit(repeated).avgSlopes(repeated, "age", by="group"))
    with pytest.warns(FitWarning, match="1 rows are left out"):
        model.avgPredictions(to_spark(spark, rows.assign(age=rows["age"].where(rows.index > 0))))


def test_averages_hold_at_a_smooths_ends_and_a_step_has_no_slope(spark):
    rows = to_spark(
        spark, WAGES[:800].assign(wave=WAGES["year"] % 4, y=WAGES["year"] % 4 + WAGES["lwage"] / 50)
    )
    model = FaStR(formula="y ~ s(wave, k=4) + I(hours > 2000)").fit(rows)
    for method in (model.avgSlopes, model.avgComparisons):
        assert method(rows, "wave", by="wave")["estimate"].tolist() == pytest.approx(
            [1] * 4, abs=0.02
        )
    with pytest.raises(FaStRError, match="no slope"):
        model.avgSlopes(rows, "hours")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fixed_effect_that_is_folded_in_is_that_of_a_fit(spark, family):
    rows = WAGES[:400]
    model = FaStR(formula="hours ~ union | nr + year", family=family).fit(to_spark(spark, rows))
    known, new = to_spark(spark, rows[:8]), to_spark(spark, rows[:8].assign(nr=-1))
    assert predictions(model.foldIn(new), new) == pytest.approx(predictions(model, known), rel=1e-3)
