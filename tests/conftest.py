import os
from types import SimpleNamespace

import pytest
from hypothesis import settings

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"] = "false"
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
    from tests.frames import local_session

    session = local_session({"spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse"))})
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


@pytest.fixture(scope="session")
def shops(spark, tmp_path_factory):
    """The rows of `tests/shops.py`, two models of them, and the paths of rows and first model."""
    from tests import shops as made

    folder = tmp_path_factory.mktemp("shops")
    made.sales().to_parquet(folder / "sales.parquet")
    rows = spark.read.parquet(str(folder / "sales.parquet"))
    by_price, by_day = (made.small_fit(rows, each) for each in (made.BY_PRICE, made.BY_DAY))
    by_price.save(folder / "model")
    return SimpleNamespace(
        rows=rows,
        by_price=by_price,
        by_day=by_day,
        input=folder / "sales.parquet",
        model=folder / "model",
        predict=["predict", "--model", folder / "model", "--input", folder / "sales.parquet"],
    )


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
