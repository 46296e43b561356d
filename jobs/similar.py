"""`spark-submit jobs/similar.py FLAGS` runs `fastr-spark similar FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["similar", *sys.argv[1:]])):
    sys.exit(code)
