"""`spark-submit` on YARN, with nothing but what Spark's ALS needs."""

import json
import re

import pytest

from tests.clusters.conftest import ROOT
from tests.standalone import wait_until
from tests.truth import ratings

FROM_ZERO = {
    "dynamicAllocation.enabled": "true",
    "dynamicAllocation.shuffleTracking.enabled": "true",
    "dynamicAllocation.maxExecutors": 2,
    "executor.instances": 0,
}


@pytest.fixture(scope="module")
def results(yarn, tmp_path_factory):
    log = tmp_path_factory.mktemp("job") / "driver.log"

    def is_past_a_checkpoint(loss):
        assert driver.poll() is None, log.read_text()[-4000:]
        fits = log.read_text().split("READY for a loss")[1:]
        return len(fits) > loss and re.search(
            r"Stored a checkpoint.*^sweep", fits[loss], re.S | re.M
        )

    with yarn.submit(ROOT / "tests/clusters/every_kind.py", log=log) as driver:
        for loss in range(2):
            wait_until(lambda loss=loss: is_past_a_checkpoint(loss), 900)
            yarn.kill_an_executor()
        assert driver.wait(600) == 0, log.read_text()[-4000:]
    assert log.read_text().count("goes on from its checkpoint") >= 2
    lines = re.findall(r"^RESULT (.*)", log.read_text(), re.M)
    return {name: figures for line in lines for name, figures in json.loads(line).items()}


@pytest.mark.parametrize(("name", "home"), [("adam", "s3a"), ("newton", "hdfs"), ("held", "held")])
def test_a_regression_finds_the_truth_wherever_its_files_lie(results, name, home):
    """The noise of a row is 0.3, and the truth varies by about 1."""
    assert results[name]["home"] == home and results[name]["error"] < 0.25


def test_a_fit_goes_on_from_its_checkpoint_after_an_executor_is_killed(results):
    assert results["newton"]["resumed"] > 0 and results["held"]["resumed"] > 0
    assert results["newton"]["error"] == pytest.approx(results["held"]["error"], abs=1e-3)


def test_forecasts_and_clicks_find_the_truth(results):
    assert results["forecast"]["rows"] == 16 and results["forecast"]["error"] < 0.2
    assert results["clicks"]["alike"] > 0.95


def test_nothing_is_left_in_the_users_home(results, yarn):
    assert "fit-" not in yarn.hdfs("-ls", "-R", "/user")


def test_a_command_in_cluster_mode_from_no_executors(yarn, tmp_path):
    """Its settings, a small CSV file and its summary are in HDFS, and its results go to S3."""
    ratings().to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "job.toml").write_text('input = "/night/rows.csv"\nformula = "y ~ x + fac(user)"')
    yarn.hdfs("-put", tmp_path, "/night")
    flags = ["--config=/night/job.toml", "--model=s3a://lake/night", "--summary=/night/run.json"]

    def summary_of(*more):
        fit, log = ROOT / "jobs/fit.py", tmp_path / "log"
        with yarn.submit(fit, *flags, *more, log=log, mode="cluster", **FROM_ZERO) as driver:
            driver.wait(600)
        return json.loads(yarn.hdfs("-cat", "/night/run.json"))

    assert summary_of("--no-such-flag")["exit_code"] == 2
    summary = summary_of("--workers=2", "--effects=s3a://lake/effects")
    assert (summary["status"], summary.get("workers"), summary.get("rows")) == ("ok", 2, 4000), (
        summary
    )
    assert "s3a://lake/effects/levels" in summary["effects"]
