"""`spark-submit jobs/backtest.py FLAGS` runs `fastr-spark backtest FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["backtest", *sys.argv[1:]])):
    sys.exit(code)
