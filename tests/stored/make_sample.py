"""Writes the sample of the current format version: python -m tests.stored.make_sample

Run it when the version changes, with the models whose stored form has changed. The samples that
exist stay as they are.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np

from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from fastr_spark.storage.schema import FORMAT_VERSION
from tests.frames import to_pandas, to_spark
from tests.truth import ratings

MODELS = {
    "": {
        "formula": "log(y + 10) ~ poly(x, 2) * genre + s(x, t, k=6) + s(t, by=genre, bs='cr', k=4)"
        " + trend(day, k=6) + season(day, period='week') + (1 + x | user) + ar1(day, by=user)",
        "horizon": "3 days",
        "maxIter": 12,
    },
    "-filters": {"labelCol": "y", "keyCols": ["user"], "timeCol": "day", "horizon": "3 days"},
    "-curves": {"formula": "y ~ s(day, k=5) + fac(user) + s(day, user, bs='sz', k=5) + fac(item)"},
}

if __name__ == "__main__":
    spark, data = local_session(), ratings(300, users=6, items=40)
    data["day"] = [date(2024, 1, 1) + timedelta(n) for n in data.groupby("user").cumcount()]
    data["genre"] = np.array(["a", "b"])[data["item"] % 2]
    for suffix, params in MODELS.items():
        folder = Path(__file__).parent / f"v{FORMAT_VERSION}{suffix}"
        if folder.exists():
            continue
        model = FaStR(**params).fit(to_spark(spark, data[:-20]))
        model.save(folder / "model")
        model.setParams(predictionCol="expected", seCol="expected_se")
        to_pandas(model.transform(to_spark(spark, data[-40:]))).astype(
            {"expected_se": float}
        ).to_parquet(folder / "expected.parquet")
