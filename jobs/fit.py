"""`spark-submit jobs/fit.py FLAGS` runs `fastr-spark fit FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
