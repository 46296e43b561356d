"""`spark-submit jobs/fold_in.py FLAGS` runs `fastr-spark fold-in FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["fold-in", *sys.argv[1:]])):
    sys.exit(code)
