"""`spark-submit jobs/predict.py FLAGS` runs `fastr-spark predict FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["predict", *sys.argv[1:]])):
    sys.exit(code)
