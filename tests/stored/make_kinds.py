"""Wrote `v3-kinds` with release e8600c6: each kind of model, and what it answered then.

python -m tests.stored.make_kinds FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fastr_spark import FaStR, spark_session

SERIES = {"labelCol": "y", "keyCols": ["region", "shop"], "timeCol": "day", "horizon": "7 days"}
PAIRS = {"userCol": "user", "itemCol": "item", "timeCol": "t"}
MODELS = {
    "filters": SERIES | {"covariateCols": ["offer"], "holidays": "DE"},
    "formula": SERIES | {"covariateCols": ["offer"], "family": "quasipoisson", "maxIter": 8},
    "auto": PAIRS | {"labelCol": "y", "auto": True, "maxIter": 4},
    "clicks": PAIRS | {"family": "clicks", "maxIter": 12},
}


def sales():
    """70 days to fit, 7 for an update, and 7 more for the plan."""
    random, days = np.random.default_rng(0), pd.date_range("2024-03-04", periods=84)
    rows = pd.MultiIndex.from_product([["north", "south"], range(3), days])
    rows = rows.to_frame(False, ["region", "shop", "day"])
    rows["offer"] = 1.0 * (random.random(len(rows)) < 0.2)
    weekend = np.where(rows["day"].dt.dayofweek > 4, 1.4, 1)
    rows["y"] = random.poisson(30 * (1 + rows["shop"]) * (1 + rows["offer"] / 2) * weekend)
    return rows.assign(week=(rows["day"] - days[0]).dt.days // 7, day=rows["day"].dt.date)


def events():
    random = np.random.default_rng(0)
    user = random.integers(0, 12, 400)
    item = 5 * (user % 2) + random.integers(0, 6, 400)
    label = item % 3 + random.normal(0, 0.3, 400)
    return pd.DataFrame({"user": user, "item": item, "t": np.arange(400) / 4, "y": label})


def answers(spark, name, model):
    """By name, pandas tables in a fixed order."""
    if "horizon" in MODELS[name]:
        rows = spark.createDataFrame(sales())
        plan, later = rows.drop("week", "y"), rows.where("week = 10")
        found = {"forecast": model.forecast(plan), "total": model.forecast(plan, by=["region"])}
        if name == "filters":
            found["updated"] = model.update(later).forecast(plan)
        found = {each: frame.drop("quantiles") for each, frame in found.items()}
    else:
        users = spark.createDataFrame(pd.DataFrame({"user": [0, 1, 99], "t": 101.0}))
        found = {by: model.recommend(users, 3, by=by) for by in ("prediction", "popularity")}
    tables = {each: pd.DataFrame(f.collect(), columns=f.columns) for each, f in found.items()}
    return {
        each: table.sort_values(list(table.columns), ignore_index=True)
        for each, table in tables.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    session, folder = spark_session(), Path(sys.argv[1])
    session.conf.set("spark.sql.session.timeZone", "UTC")
    for kind, params in MODELS.items():
        training = sales().query("week < 10") if "horizon" in params else events()
        fitted = FaStR(**params).fit(session.createDataFrame(training))
        fitted.save(folder / kind / "model")
        for question, answer in answers(session, kind, fitted).items():
            answer.to_parquet(folder / kind / f"{question}.parquet")
    for checksum in folder.rglob(".*.crc"):
        checksum.unlink()
