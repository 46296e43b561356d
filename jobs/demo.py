"""`spark-submit jobs/demo.py FLAGS` runs `fastr-spark demo FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["demo", *sys.argv[1:]])):
    sys.exit(code)
