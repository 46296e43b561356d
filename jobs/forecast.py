"""`spark-submit jobs/forecast.py FLAGS` runs `fastr-spark forecast FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["forecast", *sys.argv[1:]])):
    sys.exit(code)
