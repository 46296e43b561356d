"""The commands, in this process. `test_cluster.py` runs them as programs."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.frames import command
from tests.local import fit, rmse
from tests.truth import ratings

DATA = ratings(1500)
FORMULA = "y ~ x + s(t) + fac(user) + fac(item)"


@pytest.fixture
def run(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("rows.csv", index=False)
    return command


@pytest.mark.ci
def test_a_nights_work(spark, run, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(
        f'model = "model"\nk = 3\n[fit]\nformula = "{FORMULA}"\nmax-iter = 1\n'
    )
    config = ("--config", "job.toml")
    fitted = run("fit", *config, "--input", "rows.csv", "--max-iter", "50")
    assert (fitted["status"], fitted["rows"], fitted["converged"]) == ("ok", 1500, True)
    assert "Parametric coefficients" in capsys.readouterr().out
    assert not (tmp_path / "model.work").exists()

    expected = fit(DATA, FORMULA).predict(DATA)
    assert (
        run("predict", *config, "--input", "rows.csv", "--output", "scored")["unseen_shares"][
            "user"
        ]
        == 0
    )
    assert pd.read_parquet("scored")["prediction"].to_numpy() == pytest.approx(expected, abs=1e-3)
    run(
        "predict",
        *config,
        "--input",
        "scored",
        "--output",
        "default.scored",
        "--prediction-col",
        "again",
    )
    metrics = run("evaluate", *config, "--input", "default.scored")["metrics"]
    assert metrics["rmse"] == pytest.approx(rmse(expected, DATA["y"]), rel=1e-4)

    (tmp_path / "users.csv").write_text("user,x\n1,0\n2,0\n")
    run(
        "recommend",
        *config,
        "--input",
        "users.csv",
        "--time",
        "0.5",
        "--item",
        "item",
        "--output",
        "top",
        "--format",
        "json",
    )
    assert spark.read.json(str(tmp_path / "top")).count() == 6
    run("report", *config, "--output", "report.html")
    assert "fac(user)" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--formula", "y ~ fac(usr) + x"], 2, "Did you mean 'user'"),
        (["--input", "nowhere.csv"], 2, "neither a file"),
        (["--wokers", "2"], 2, "unrecognized arguments"),
        (["--workers", "9"], 3, "only 3 tasks"),
        (["--model", "rows.csv"], 4, "not a FaStR model"),
        (["--solver", "adam", "--step-size", "1000"], 5, "diverged"),
    ],
)
def test_a_failure_has_its_exit_code_and_one_line(run, capsys, tmp_path, flags, code, message):
    summary = run("fit", "--input", "rows.csv", "--formula", FORMULA, "--model", "model", *flags)
    assert (summary["exit_code"], summary["status"]) == (code, "failed")
    assert message in summary["error"]["message"]
    assert capsys.readouterr().err == f"error: {summary['error']['message']}\n"
    assert sorted(os.listdir(tmp_path)) == ["rows.csv"]


def test_a_missing_java_gets_one_line(tmp_path):
    command = [sys.executable, "-m", "fastr_spark", "demo"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 3
    assert done.stderr.count("\n") == 1 and "install Java 17" in done.stderr
