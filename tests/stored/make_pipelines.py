"""Writes a sample Pipeline and PipelineModel: python tests/stored/make_pipelines.py FOLDER

`pipelines-v1` was written by release ab8e0fa, and stays as it is.
"""

import sys
from pathlib import Path

from pyspark.ml import Pipeline
from pyspark.ml.feature import SQLTransformer

from fastr_spark import FaStR, simulate
from fastr_spark.cli.session import local_session

if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    rows = (
        simulate.level_curves(4).spark(local_session(), 200).select("level", "t", "y").coalesce(1)
    )
    squared = SQLTransformer(statement="SELECT *, t * t AS t2 FROM __THIS__")
    pipeline = Pipeline(stages=[squared, FaStR(formula="y ~ t2 + vc(s(t, k=5), by=level)")])
    pipeline.save(str(folder / "pipeline"))
    model = pipeline.fit(rows)
    model.save(str(folder / "model"))
    expected = model.transform(rows).drop("t2").withColumnRenamed("prediction", "expected")
    expected.toPandas().to_parquet(folder / "expected.parquet")
