"""`spark-submit jobs/update.py FLAGS` runs `fastr-spark update FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["update", *sys.argv[1:]])):
    sys.exit(code)
