"""One session with real Delta, Iceberg and Hive's metastore."""

import os
import uuid
from collections import Counter
from dataclasses import dataclass

import pytest

from tests.frames import local_session
from tests.platforms.jars import SPARK, lakehouse_settings


def pytest_collection_modifyitems(config, items):
    """The two Sparks share each test's cases, to halve the time. With EVERY_CASE=1 both run all.

    They take turns by the parity of the ones in a case's number. Plain alternation would give one
    Spark all the folders, and the other all the tables.
    """
    seen, own, others = Counter(), [], []
    for item in items:
        is_for_3_5 = seen[item.originalname].bit_count() % 2 == 1
        seen[item.originalname] += 1
        is_shared = hasattr(item, "callspec") and not os.environ.get("EVERY_CASE")
        (others if is_shared and is_for_3_5 != (SPARK == "3.5") else own).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = own


@pytest.fixture(scope="session")
def lake(tmp_path_factory):
    return tmp_path_factory.mktemp("lake")


@pytest.fixture(scope="session")
def spark(lake):
    hive = {
        "spark.sql.catalogImplementation": "hive",
        "spark.hadoop.javax.jdo.option.ConnectionURL": "jdbc:derby:memory:metastore;create=true",
        "spark.driver.defaultJavaOptions": f"-Dderby.stream.error.file={lake}/derby.log",
    }
    session = local_session(lakehouse_settings(lake) | hive | {"spark.driver.memory": "2g"}, 2)
    yield session
    session.stop()


@dataclass
class Place:
    """A folder or a catalog table, read and made by Spark alone."""

    spark: object
    format: str
    is_table: bool
    name: str
    """As SQL names it, if SQL can."""
    folder: object

    @property
    def flag(self):
        return f"table:{self.name}" if self.is_table else str(self.folder)

    @property
    def keywords(self):
        return {"table": self.name} if self.is_table else {"path": self.folder}

    def effects(self, table):
        name = f"{self.name}_{table}"
        if not self.is_table:
            delta = f"delta.`{self.folder / table}`"
            name = delta if self.format == "delta" else f"{self.name}.{table}"
        return Place(self.spark, self.format, self.is_table, name, self.folder / table)

    def read(self):
        if self.is_table or self.format == "iceberg":
            self.spark.catalog.refreshTable(self.name)
            return self.spark.table(self.name)
        if self.format in ("csv", "tsv"):
            separator = "\t" if self.format == "tsv" else ","
            return self.spark.read.csv(str(self.folder), header=True, sep=separator)
        return self.spark.read.load(str(self.folder), self.format)

    def rows(self):
        return sorted(map(repr, self.read().collect()))

    def create(self, columns, layout=""):
        self.spark.sql(f"CREATE TABLE {self.name} ({columns}) USING {self.format} {layout}")
        return self

    def description(self):
        """All that the catalog says, but for what follows from the rows."""
        changing = ("Statistics", "Table Properties", "Created Time", "Last Access")
        lines = self.spark.sql(f"DESCRIBE EXTENDED {self.name}").collect()
        properties = dict(self.spark.sql(f"SHOW TBLPROPERTIES {self.name}").collect())
        for name in ("current-snapshot-id", "transient_lastDdlTime"):
            properties.pop(name, None)
        return [tuple(line) for line in lines if line[0] not in changing], properties


@pytest.fixture
def place(spark, lake, tmp_path):
    def new(kind, format):
        name = f"t{uuid.uuid4().hex[:10]}"
        if format == "iceberg":  # The catalog `ice` gives the tests their own way to the folder.
            return Place(spark, format, kind == "table", f"ice.db.{name}", lake / "ice/db" / name)
        if kind == "table":
            return Place(spark, format, True, f"default.{name}", lake / "warehouse" / name)
        return Place(spark, format, False, f"delta.`{tmp_path / name}`", tmp_path / name)

    return new


@pytest.fixture(params=["delta-folder", "delta-table", "iceberg-folder", "iceberg-table"])
def versioned(request, place):
    format, kind = request.param.split("-")
    return place(kind, format)
