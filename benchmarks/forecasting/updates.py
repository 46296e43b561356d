"""`update` beside a refit, on real panels: python -m benchmarks.forecasting.updates FOLDER"""

import argparse
import time
from pathlib import Path

import pandas as pd

from benchmarks.common import show, verdict
from benchmarks.forecasting.panels import PANELS, keys_of, load, origins
from benchmarks.forecasting.scoreboard import CACHE
from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from tests.frames import to_spark

# Each with its steps in a week, or one step if that is longer.
NEW_STEPS = {"stations": 7, "pedestrian": 168, "births": 7, "station_weeks": 1, "pbs": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, spark, found = parser.parse_args().folder, local_session(), {}
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    for name, steps in NEW_STEPS.items():
        past, future = next(origins(load(name, folder, CACHE), PANELS[name].steps, 1))
        is_new, horizon = past["n"] > past["n"].max() - steps, f"{PANELS[name].steps} steps"
        estimator = FaStR(labelCol="y", keyCols=keys_of(past), timeCol="t", horizon=horizon)
        old, new, whole, test = (
            to_spark(spark, e) for e in (past[~is_new], past[is_new], past, future)
        )
        earlier, marks = estimator.fit(old), [time.perf_counter()]
        models = []
        for learn, rows in ((earlier.update, new), (estimator.fit, whole)):
            models.append(learn(rows))
            marks.append(time.perf_counter())
        errors = [each.evaluate(test)["mae"] for each in models]
        found[name] = {"error": errors[0] / errors[1], "refit seconds": marks[2] - marks[1]}
        found[name]["time"] = (marks[1] - marks[0]) / found[name]["refit seconds"]
    table = pd.DataFrame(found).T
    show("update over a refit", table)
    verdict("error, worst panel", table["error"].max(), high=1.03)
    verdict("time, worst panel", table["time"].max(), high=0.2)


if __name__ == "__main__":
    main()
