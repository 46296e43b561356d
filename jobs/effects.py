"""`spark-submit jobs/effects.py FLAGS` runs `fastr-spark effects FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["effects", *sys.argv[1:]])):
    sys.exit(code)
