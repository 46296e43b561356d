"""`spark-submit jobs/fit.py FLAGS` runs `fastr-spark fit FLAGS` on a cluster."""

import sys

from fastr_spark.cli.main import main

# Only a failure exits, since Databricks takes any SystemExit for one.
if __name__ == "__main__" and (code := main(["fit", *sys.argv[1:]])):
    sys.exit(code)
