"""The nightly tutorial, from a Delta table of real flights to Delta effects tables."""

import re
import subprocess
import sys

import pytest

from docs.generate import DOCS, EXAMPLES
from tests.platforms.jars import SPARK, lakehouse_environment


@pytest.mark.slow
@pytest.mark.skipif(SPARK == "3.5", reason="Its page is written on Spark 4.")
def test_the_nightly_tutorial_runs_on_delta(spark, tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLES / "nightly.py"],
        cwd=tmp_path,
        env=lakehouse_environment(tmp_path),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    page = (DOCS / "tutorials/nightly.md").read_text()
    for fact in (r"exit code (\d+)$", r"'input_version': (\d+)", r"^The tables are in (\w+)"):
        assert re.findall(fact, done.stdout, re.M) == re.findall(fact, page, re.M) != []
    levels = spark.read.load(str(tmp_path / "tutorial-output/nightly/effects/levels"), "delta")
    assert levels.select("fit_id").distinct().count() == 2
