import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = os.environ["DO_NOT_TRACK"] = "true"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # What Spark does with columns does not depend on the solver.
        if item.path.name == "test_columns.py" and item.name.endswith("[adam]"):
            item.add_marker(pytest.mark.slow)
        item.add_marker(
            pytest.mark.xdist_group("spark" if "spark" in item.fixturenames else "local")
        )


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    from fastr_spark.frames.sessions import use_own_python
    from tests.standalone import QUICK_JVM

    session = (
        SparkSession.builder.master("local[3]")
        .config("spark.sql.shuffle.partitions", 2)
        .config("spark.default.parallelism", 2)
        .config("spark.sql.session.timeZone", "UTC")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.driver.extraJavaOptions", QUICK_JVM)
        .config("spark.python.daemon.module", "tests.daemon")
        .config("spark.executorEnv.PYTHONPATH", str(Path(__file__).parent.parent))
        # Both only cost time here: generated code is then reused, and columns are made in one call.
        .config("spark.sql.artifact.isolation.enabled", "false")
        .config("spark.python.sql.dataFrameDebugging.enabled", "false")
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    use_own_python(session)
    yield session
    session.stop()


@pytest.fixture(scope="session")
def ratings_frame(spark):
    from tests.frames import to_spark
    from tests.truth import ratings

    return to_spark(spark, ratings())


@pytest.fixture(scope="session")
def ratings_model(ratings_frame):
    """Fitted on two workers. Copy it before setting a Param."""
    from fastr_spark import FaStR
    from tests.truth import EQUATION_4

    return FaStR(formula=EQUATION_4, numWorkers=2, maxIter=15).fit(ratings_frame)


@pytest.fixture(params=["newton", "adam"])
def solver(request):
    return request.param


@pytest.fixture
def mlflow(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "scratch"))
    import mlflow.spark

    monkeypatch.setattr(mlflow.spark._HadoopFileSystem, "_filesystem", None)
    mlflow.set_tracking_uri((tmp_path / "runs").as_uri())
    return mlflow
