"""Writes sample models with levels of each type: python tests/stored/make_levels.py FOLDER

`v2-levels` was written by release d2b0d95, and stays as it is.
"""

import sys
import tempfile
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fastr_spark import FaStR
from fastr_spark.cli.session import local_session

LEVELS = {
    "whole": [-3, 7, 10**15 + 2],
    "dose": [0.0001, 2.0, 1.5e7 + 0.5],
    "single": pa.array([0.1, 0.25, 3.0], pa.float32()),
    "price": pa.array([Decimal("1.50"), Decimal("2.00"), Decimal("0.01")], pa.decimal128(6, 2)),
    "word": ["b", "a", "Ä"],
    "flag": [True, False, True],
    "bytes": [b"\x00", b"\xff\x01", b""],
    "day": [date(2024, 2, 29), date(1969, 12, 31), date(9999, 12, 31)],
    "instant": [
        datetime(2024, 7, 1, 10, tzinfo=UTC) + timedelta(seconds=s) for s in (0, 0.25, 2e7)
    ],
    "clock": [datetime(2024, 3, 31, 2, 30) + timedelta(seconds=s) for s in (0, 0.25, 2e7)],
}
MODELS = {
    "categories": {"formula": "y ~ " + " + ".join(f"factor({name})" for name in LEVELS)},
    "keys": {"formula": "y ~ " + " + ".join(f"fac({name})" for name in LEVELS)},
    "forecast": {"labelCol": "sales", "userCol": "shop", "timeCol": "t", "horizon": "3 months"},
    "clicks": {"userCol": "user", "itemCol": "item", "timeCol": "t", "family": "clicks"},
}

if __name__ == "__main__":
    folder, spark, random = Path(sys.argv[1]).absolute(), local_session(), np.random.default_rng(0)
    spark.conf.set("spark.sql.session.timeZone", "Europe/Paris")
    codes, row = random.integers(3, size=(len(LEVELS), 180)), np.arange(180)
    columns = {name: pa.array(LEVELS[name]).take(c) for name, c in zip(LEVELS, codes, strict=True)}
    columns |= {
        "y": codes.sum(axis=0) + random.normal(0, 0.1, 180),
        "shop": pa.array(LEVELS["word"]).take(row % 3),
        "t": [date(2015 + n // 36, 1 + n // 3 % 12, 1) for n in row.tolist()],
        "sales": 20 + row % 3 + np.sin(row // 3 * np.pi / 6) + random.normal(0, 0.2, 180),
        "user": random.integers(8, size=180),
        "item": random.integers(12, size=180),
    }
    with tempfile.TemporaryDirectory() as work:
        parquet.write_table(pa.table(columns), f"{work}/rows.parquet")
        rows = spark.read.parquet(work)
        for name, params in MODELS.items():
            model = FaStR(**params).fit(rows)
            model.save(folder / name)
            columns[name] = model.transform(rows).toArrow()["prediction"]
            if name == "forecast":
                parquet.write_table(model.forecast().toArrow(), folder / "forecast.parquet")
            if name == "clicks":
                lists = model.recommend(rows.select("user").distinct(), 3, date(2019, 12, 1))
                parquet.write_table(lists.toArrow(), folder / "lists.parquet")
    parquet.write_table(pa.table(columns), folder / "expected.parquet")
