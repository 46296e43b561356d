"""Both sides of every size at which the package changes its method."""

import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastr_spark
from fastr_spark import FaStR, LocalModel, switches
from fastr_spark.cli.main import main
from tests.frames import to_pandas, to_spark
from tests.local import fit, rmse
from tests.truth import EQUATION_4, ratings

DATA = ratings(600, users=60, items=10)
BINARY = ratings(600, users=60, items=10, family="bernoulli")
DESCRIBED = DATA.assign(kind=(DATA["user"] % 6).astype(str))
DESCRIBED["y"] += DATA["user"] % 6
SOURCE = str(Path(fastr_spark.__file__).parent)


def trained(formula, data=DATA, **options):
    def run(request):
        model = fit(data, formula, **options)
        degrees = 1 / model.estimates.arrays["degrees"]
        return np.r_[model.predict(data), model.predictor(data).standard_error("mean"), degrees]

    return run


def through_spark(data=DATA, **params):
    def run(request):
        frame = to_spark(request.getfixturevalue("spark"), data.assign(row=range(len(data))))
        scored = FaStR(**params).fit(frame).transform(frame).select("row", "prediction")
        return np.array(sorted(scored.collect()))[:, 1]

    return run


def error_of(work):
    """Where the sides are two fair fits, single rows differ, and so their errors are compared."""

    def run(request):
        return rmse(work(request)[: len(DATA)], DATA["mean"])

    return run


def forecast(request):
    """A formula's error against the truth, and the mean reach of its bands."""
    rows = pd.DataFrame({"g": np.arange(480) // 40, "t": np.arange(480) % 40})
    rows["y"] = rows["g"] + 0.2 * rows["t"] + np.random.default_rng(0).normal(0, 0.1, 480)
    estimator = FaStR(labelCol="y", keyCols="g", timeCol="t", horizon=2, link="identity")
    ahead = to_pandas(estimator.fit(to_spark(request.getfixturevalue("spark"), rows)).forecast())
    error = rmse(ahead["prediction"], ahead["g"] + 0.2 * ahead["t"])
    return error, np.mean(ahead["q95"] - ahead["prediction"])


def served(request):
    stored = Path(__file__).parent / "stored" / "v2"
    return LocalModel.load(stored / "model").predict(pd.read_parquet(stored / "expected.parquet"))


def from_text(request):
    request.getfixturevalue("spark")
    folder = request.getfixturevalue("tmp_path_factory").mktemp("text")
    DATA.to_csv(folder / "rows.csv", index=False)
    flags = ["--input", folder / "rows.csv", "--formula", "y ~ x", "--model", folder / "model"]
    assert main(["fit", *map(str, flags)]) == 0
    return LocalModel.load(folder / "model").predict(DATA)


FACTORS = trained(EQUATION_4, max_iter=4)
GUARDED = trained(EQUATION_4, held_out=np.arange(600) % 10 == 0, returns_held_out=True)
ONE_KEY = trained("y ~ x + fac(user)")
TWO_KEYS = trained("y ~ x + fac(item) + vc(s(t), by=user)")
THREE_KEYS = trained(
    "y ~ fac(user) + vc(s(t, k=20), by=item) + vc(s(t, k=20), by=third)",
    DATA.assign(third=np.arange(600) % 7),
)
KEYS = through_spark(DATA.assign(user=DATA["user"].astype(str)), formula="y ~ x + fac(user)")
PANEL = pd.DataFrame({"g": np.arange(112) // 14, "t": np.arange(112) % 14})
PANEL["y"] = PANEL["g"] + 0.2 * PANEL["t"] + np.random.default_rng(0).normal(0, 0.1, 112)

# The work, the moved values, and how far the results may differ.
SAME, ROUNDING = 1e-6, 2e-3
WITHOUT_SPARK = {
    "KEPT_ROW_BYTES": (FACTORS, 0, SAME),
    "LOOKUP_NUMBERS": (FACTORS, 0, SAME),
    "SPILL_BYTES": (FACTORS, 20_000, SAME),
    "COVARIANCE_BYTES": (FACTORS, 0, SAME),
    "SINGLE_PRECISION_ROWS": (FACTORS, 0, ROUNDING),
    "WOODBURY_LEVELS": (FACTORS, 1, ROUNDING),
    "SCRATCH_BYTES": (trained("y ~ x + fac(user)", BINARY, family="bernoulli"), 0, SAME),
    "REPLICATED_WEIGHTS": (ONE_KEY, 0, ROUNDING),
    "LONE_KEY_WEIGHTS": (ONE_KEY, 0, ROUNDING),
    "SCHUR_OPERATIONS": (TWO_KEYS, 0, 0.02, {"SCHUR_OPERATIONS_A_ROW": 0}),
    "SCHUR_OPERATIONS_A_ROW": (TWO_KEYS, 0, 0.02, {"SCHUR_OPERATIONS": 0}),
    "CROSSED_OPERATIONS": (THREE_KEYS, 0, 0.02, {"REPLICATED_WEIGHTS": 100}),
    "QUADRATURE_NODES": (
        trained("y ~ x + fac(user)", BINARY, family="bernoulli"),
        ((0, 25), (np.inf, 7)),
        ROUNDING,
    ),
    "T_TEST_LEVELS": (ONE_KEY, 0, 0.02),
    "FULL_EFFORT_ROWS": (error_of(GUARDED), 1, 0.015),
    "DENSE_CATEGORIES": (trained("y ~ fac(user, attributes=kind)", DESCRIBED), 0, 0.02),
    "CROSSED_LOOKUP_WEIGHTS": (TWO_KEYS, 0, SAME, {"REPLICATED_WEIGHTS": 0}),
    "LOCAL_TABLE_BYTES": (served, 0, SAME),
}
WITH_SPARK = {
    "DRIVER_SCAN_ROWS": (KEYS, 0, SAME),
    "ONE_TASK_ROWS": (through_spark(PANEL, formula="y ~ t + fac(g) + ar1(t, by=g)"), 0, SAME),
    "DRIVER_LEVELS": (KEYS, 5, SAME),
    "DRIVER_LEVEL_COUNTS": (KEYS, 5, SAME),
    "DRIVER_LOOKALIKE_LEVELS": (KEYS, 0, SAME),
    "DRIVER_TABLE_BYTES": (KEYS, 0, SAME),
    "BROADCAST_BYTES": (KEYS, 0, SAME),
    "WHOLE_TABLE_BYTES": (KEYS, 0, SAME),
    "ROWS_A_WORKER": (KEYS, 300, 1e-5),
    "PARALLEL_TEXT_BYTES": (from_text, 0, SAME),
    "DISTINCT_VALUES": (through_spark(formula="y ~ s(t, bs='cr')"), 300, 0.05),
    "NEWTON_HELD_OUT_ROWS": (error_of(through_spark(formula=EQUATION_4)), 0, 0.005),
    "ADAM_HELD_OUT_ROWS": (through_spark(formula="y ~ x", solver="adam", maxIter=5), 1000, 0.04),
    "TRIAL_ROWS": (forecast, 240, 0.08),
    "FEW_SERIES": (forecast, 0, 0.015),
}
# These need more than one result to compare, or several workers.
IN_OTHER_TESTS = {
    "EXCESS_ROWS": "core/training/test_balance.py",
    "LEADING_START_ROWS": "core/training/test_large_fits.py",
    "DRIFT_ROWS": "spark/test_drift.py",
    "COUPLING_NUMBERS": "spark/test_averages.py",
    "DRIVER_RESULTS": "spark/test_requests.py",
    "FEW_ROWS": "spark/test_requests.py",
    "KEPT_ITEM_BYTES": "spark/test_requests.py",
    "DIRECT_EFFECT_NUMBERS": "spark/test_large_effects.py",
    "SUMMARY_LEVELS": "spark/test_large_effects.py",
}


def traced(work, request):
    """The result, and the instructions of the package that this process ran for it."""
    steps = set()

    def note(frame, event, argument):
        if frame.f_code.co_filename.startswith(SOURCE):
            frame.f_trace_opcodes = True
            steps.add((frame.f_code, frame.f_lasti))
            return note
        return None

    threading.settrace(note)
    sys.settrace(note)
    try:
        return np.asarray(work(request)), steps
    finally:
        sys.settrace(None)
        threading.settrace(None)


USUAL = {}


def check(request, monkeypatch, name, work, value, tolerance, others=None):
    for other, setting in (others or {}).items():
        monkeypatch.setattr(switches, other, setting)
    if (key := (work, str(others))) not in USUAL:
        USUAL[key] = traced(work, request)
    usual, usual_steps = USUAL[key]
    monkeypatch.setattr(switches, name, value)
    moved, moved_steps = traced(work, request)
    took_other_side = bool(moved_steps - usual_steps) or not np.array_equal(moved, usual)
    assert took_other_side
    assert moved == pytest.approx(usual, abs=tolerance)


def test_every_switch_has_a_case():
    cases = {*WITHOUT_SPARK, *WITH_SPARK, *IN_OTHER_TESTS}
    assert {name for name in vars(switches) if name.isupper()} == cases
    for name, file in IN_OTHER_TESTS.items():
        assert name in (Path(__file__).parent / file).read_text()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.ci) if n == "CROSSED_OPERATIONS" else n
        for n in WITHOUT_SPARK
    ],
)
def test_both_sides_in_a_worker(request, monkeypatch, name):
    check(request, monkeypatch, name, *WITHOUT_SPARK[name])


@pytest.mark.parametrize("name", WITH_SPARK)
@pytest.mark.ci
def test_both_sides_through_spark(spark, request, monkeypatch, name):
    check(request, monkeypatch, name, *WITH_SPARK[name])
