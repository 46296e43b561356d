"""What a request costs follows the request: a large level table stays where it lies."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from fastr_spark import FaStR, switches
from fastr_spark.errors import DataError
from fastr_spark.formula.limits import BASIS_SIZE
from fastr_spark.frames.level_joins import LevelJoins
from fastr_spark.frames.scan import summary
from fastr_spark.frames.tasks import reduce_in_tasks
from fastr_spark.scoring.ranking.stored_items import StoredItems
from tests.frames import setting, shuffled, to_pandas, to_spark
from tests.truth import ratings

USERS = 3000
DATA = ratings(9000, users=USERS, items=20)
FEW = DATA[:12].assign(row=range(12))
FEW.loc[:2, "user"] += USERS


@pytest.fixture(scope="module")
def model(spark):
    formula = "y ~ fac(user) + fac(item) + fz(user, item, dim=2)"
    return FaStR(formula=formula, maxIter=3).fit(to_spark(spark, DATA))


@pytest.fixture
def large_tables(spark, monkeypatch):
    """Tables count as large, for Spark too."""
    monkeypatch.setattr(switches, "BROADCAST_BYTES", 5000)
    monkeypatch.setattr(switches, "WHOLE_TABLE_BYTES", 5000)
    with setting(spark, "spark.sql.autoBroadcastJoinThreshold", "1"):
        yield


def folded_in(model, rows):
    return model.foldIn(rows).transform(rows)


def recommended(model, rows):
    seen = rows.select("user", "item")
    return model.recommend(rows.select("row", "user"), k=3, exclude=seen)


REQUESTS = {
    "transform": lambda model, rows: model.copy().setSeCol("se").transform(rows),
    "recommend": recommended,
    "foldIn": folded_in,
}


@pytest.mark.parametrize("name", REQUESTS)
def test_few_rows_get_the_same_answer_and_the_table_does_not_move(
    spark, model, large_tables, monkeypatch, name
):
    rows, answers = to_spark(spark, FEW), []

    def answer():
        found = to_pandas(REQUESTS[name](model, rows))
        answers.append(found.sort_values(["row", "prediction"], ignore_index=True))

    assert shuffled(spark, answer)[1] < USERS / 10
    monkeypatch.setattr(switches, "FEW_ROWS", 5)
    assert shuffled(spark, answer)[1] > USERS / 2
    pd.testing.assert_frame_equal(*answers)
    assert set(answers[0]["row"]) == set(FEW["row"])


def test_a_task_decodes_the_items_once_if_it_can_keep_them(spark, model, monkeypatch):
    fitted = model._fitted
    block = fitted.spec.tables["key1"]
    items = StoredItems.of(spark, fitted, block, {"code": None, "weights": block.width})

    def weights():
        ((_, cells),) = items.blocks()
        return cells["weights"]

    kept = weights()
    assert weights() is kept
    monkeypatch.setattr(switches, "KEPT_ITEM_BYTES", 0)
    assert weights() is not kept and np.array_equal(weights(), kept)


def test_rows_that_change_with_each_reading_meet_their_own_levels(spark, large_tables):
    drawn = F.expr("pmod(hash(reflect('java.util.UUID', 'randomUUID')), 20)")
    rows = spark.range(0, 200, 1, 2).withColumn("user", F.when(F.col("id") % 9 > 0, drawn))
    table = spark.range(10).selectExpr("id AS id0", "10 * id AS value")
    joined = LevelJoins(rows, 200).left(rows, [F.col("user")], table, "own_", size=1e9)
    found = to_pandas(joined)
    assert sorted(found["id"]) == list(range(200))
    expected = 10.0 * found["user"].where(found["user"] < 10)
    assert np.array_equal(found["own_value"], expected, equal_nan=True)


def test_the_driver_gets_few_results_however_many_tasks_there_are(spark, monkeypatch):
    monkeypatch.setattr(switches, "DRIVER_RESULTS", 2)
    on_the_driver = []

    def sums(task, batches):
        return (sum(batch["id"].to_pylist()) for batch in batches)

    def merge(one, other):
        on_the_driver.append(other)  # A task adds to its own copy of the list.
        return one + other

    assert reduce_in_tasks(spark.range(0, 100, 1, 7), sums, merge, tasks=7) == 4950
    assert len(on_the_driver) == 1


def test_an_id_as_a_covariate_is_refused_by_its_first_names(spark, monkeypatch):
    rows = spark.range(0, 50_000, 1, 1).selectExpr("string(id) AS name", "sin(id) AS y")
    names_of = mock.Mock(wraps=summary.names_of)
    monkeypatch.setattr(summary, "names_of", names_of)
    with pytest.raises(DataError, match="name has more than the limit of 1,000 categories"):
        FaStR(formula="y ~ name").fit(rows)
    assert max(len(call.args[0].values) for call in names_of.call_args_list) == BASIS_SIZE + 1
