"""`spark-submit jobs/evaluate.py FLAGS` runs `fastr-spark evaluate FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["evaluate", *sys.argv[1:]])):
    sys.exit(code)
