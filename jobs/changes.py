"""`spark-submit jobs/changes.py FLAGS` runs `fastr-spark changes FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["changes", *sys.argv[1:]])):
    sys.exit(code)
