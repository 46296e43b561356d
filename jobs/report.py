"""`spark-submit jobs/report.py FLAGS` runs `fastr-spark report FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["report", *sys.argv[1:]])):
    sys.exit(code)
