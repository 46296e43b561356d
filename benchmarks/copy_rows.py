"""`spark-submit copy_rows.py --input FILE`: the least that any job which writes rows can cost."""

import sys

from pyspark.sql import SparkSession

if __name__ == "__main__":
    spark = SparkSession.builder.getOrCreate()
    spark.read.parquet(sys.argv[-1]).write.parquet("copy")
    spark.stop()
