"""Wrote `effects-v1` with release e8600c6. It is never run again."""

import sys
from pathlib import Path

from fastr_spark import spark_session
from tests.shops import BY_PRICE, sales, small_fit

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    rows = spark_session().createDataFrame(sales())
    small_fit(rows, BY_PRICE).writeEffects(folder)
    for checksum in folder.rglob(".*.crc"):
        checksum.unlink()
