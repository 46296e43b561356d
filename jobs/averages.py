"""`spark-submit jobs/averages.py FLAGS` runs `fastr-spark averages FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["averages", *sys.argv[1:]])):
    sys.exit(code)
