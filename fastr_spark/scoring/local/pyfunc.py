"""`LocalModel` as MLflow calls it: from Python, over REST, and as a Spark function."""

import base64
import binascii
import sys
from typing import Any

import pandas as pd

from fastr_spark.errors import DataError
from fastr_spark.model.columns import categories, clocks
from fastr_spark.model.columns.plain import LEVEL_TYPES, Plain
from fastr_spark.scoring.local.model import LocalModel
from fastr_spark.scoring.local.pandas_rows import source_of, to_pandas


class _Served:
    def __init__(self, model: LocalModel) -> None:
        self.model, spec = model, model._fitted.spec
        self.zone = spec.time_zone
        self.kinds = {name.lower(): kind for name, kind in spec.column_kinds.items()}
        self.ids = {each.column.lower() for index in spec.indexes for each in index.key}

    def predict(self, rows: Any) -> pd.Series:
        rows = pd.DataFrame(rows).copy(deep=False)
        source = source_of(rows, self.zone, {})
        for name in rows.columns:
            if kind := self.kinds.get(str(name).lower()):
                given = source.plain(str(name))
                if (typed := self._typed(str(name), given, kind)) is not given:
                    rows[name] = to_pandas(typed).set_axis(rows.index)
        return self.model.predict(rows)

    def _typed(self, name: str, given: Plain, kind: str) -> Plain:
        """What JSON or Spark has done to a column on its way, undone."""
        if given.kind == "string" and kind != "string":
            return self._parsed(name, given, kind)
        if (given.kind, kind) == ("timestamp_ntz", "timestamp") and (zone := _spark_zone()):
            return given.as_kind(kind, zone)
        if given.has_rounded(kind) and name.lower() in self.ids:
            # Nobody reads a server's warnings.
            raise DataError(
                f"Column {name!r} holds long ids as floats, which have lost their last digits. "
                "That happens to integers beside a null. Send them as text."
            )
        return given

    def _parsed(self, name: str, texts: Plain, kind: str) -> Plain:
        def parse(text: str) -> Any:
            value = _bytes(text) if kind == "binary" else categories.value_of(text, kind, self.zone)
            if value is None:
                raise DataError(f"Column {name!r} takes {kind} values, and {text!r} is none.")
            return value

        if kind in ("integer", "decimal"):
            return Plain("decimal", texts.mapped(parse, None))
        return Plain(kind, texts.mapped(parse, LEVEL_TYPES[kind]))


def _bytes(text: str) -> bytes | None:
    try:
        return base64.b64decode(text.strip(), validate=True)
    except binascii.Error:
        return None


def _spark_zone() -> str | None:
    """In a Spark task, timestamps reach pandas on the session's clock and without their zone."""
    pyspark = sys.modules.get("pyspark")
    if not pyspark or not (task := pyspark.TaskContext.get()):
        return None
    return str(task.getLocalProperty("spark.sql.session.timeZone") or clocks.SYSTEM_ZONE)


def _load_pyfunc(path: str) -> _Served:
    """MLflow calls this."""
    return _Served(LocalModel.load(path))
