"""`spark-submit jobs/avg_curves.py FLAGS` runs `fastr-spark avg-curves FLAGS`."""

import sys

from fastr_spark.cli.main import main

if __name__ == "__main__" and (code := main(["avg-curves", *sys.argv[1:]])):
    sys.exit(code)
