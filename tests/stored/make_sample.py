"""Writes the sample of the current format version: python -m tests.stored.make_sample

Run it once, when the version changes. The samples of earlier versions stay as they are.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np

from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from fastr_spark.storage.schema import FORMAT_VERSION
from tests.frames import to_pandas, to_spark
from tests.truth import ratings

FORMULA = (
    "y ~ x + weekday(day) + s(x, k=4, bs='cc', period=2) + te(x, t, k=4) + mrf(genre, graph=genres)"
    " + vc(s(t, k=4), times=x) + fac(user) + vc(s(day, k=4), by=user) + fac(user, item)"
    " + fz(user, item, dim=2, implicit=True, attributes=item(genre))"
    " + vf(s(t, k=4), by=(user, item), dim=1); scale ~ x"
)

if __name__ == "__main__":
    spark, folder = local_session(), Path(__file__).parent / f"v{FORMAT_VERSION}"
    data = ratings(600, users=6, items=8)
    data["day"] = [date(2024, 1, 1) + timedelta(int(30 * t)) for t in data["t"]]
    data["genre"] = np.array(["a", "b"])[data["item"] % 2]
    to_spark(spark, {"from": ["a"], "to": ["b"]}).createOrReplaceTempView("genres")
    model = FaStR(formula=FORMULA, maxIter=10).fit(to_spark(spark, data[data["item"] > 0]))
    model.save(folder / "model")
    model.setParams(predictionCol="expected", seCol="expected_se")
    to_pandas(model.transform(to_spark(spark, data[:40]))).to_parquet(folder / "expected.parquet")
