"""`spark-submit jobs/recommend.py FLAGS` runs `fastr-spark recommend FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["recommend", *sys.argv[1:]])):
    sys.exit(code)
