"""The driver's part in starting from an earlier model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.preparation import Prepared
from fastr_spark.frames.request import Request
from fastr_spark.frames.tasks import Batches, Tables, regrouped, write_in_tasks
from fastr_spark.model import estimates as stored
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.train.task import WarmStart

_SAME_LABEL_UNITS, _SAME_COLUMN_UNITS = 1.5, 4.0
_LEVELS_A_FILE = 1 << 17


def why_cold(spec: ModelSpec, earlier: ModelSpec) -> str | None:
    """Why the earlier model would lead this fit astray, if it would."""
    now, before = ({e.term.label: e for e in each.effects} for each in (spec, earlier))
    shapes = [
        {n: (e.term.dim, e.width, e.term.implicit) for n, e in each.items()}
        for each in (now, before)
    ]
    # A factor's penalties are found on held-out rows, and those of other terms do not carry over.
    if spec.factorized and shapes[0] != shapes[1]:
        return "its terms differ, and this model has factors"
    new, old = spec.response.mean, earlier.response.mean
    if spec.response.levels != earlier.response.levels or spec.held != earlier.held:
        return "its intercept or the levels of its label differ"
    if not _alike(new.shift, new.unit, old.shift, old.unit, _SAME_LABEL_UNITS):
        return "the label is on another scale"
    for name in now.keys() & before.keys():
        for one, other in zip(now[name].basis.inputs, before[name].basis.inputs, strict=False):
            shift = one.shift if one.wraps else other.shift
            if not _alike(one.shift, one.scale, shift, other.scale, _SAME_COLUMN_UNITS):
                return f"{one.variable} is on another scale"
    return None


def _alike(shift: float, unit: float, old_shift: float, old_unit: float, most: float) -> bool:
    return 1 / most < unit / old_unit < most and abs(shift - old_shift) <= max(unit, old_unit)


def check_family(request: Request, initial: Fitted) -> None:
    before = initial.spec.response
    if (before.family_name, before.link) != (request.family.family.name, request.family.link):
        raise FaStRError(
            f"initialModel has family {before.family_name} with link {before.link}; "
            f"this fit has {request.family.family.name} with {request.family.link}. "
            "They must be the same."
        )


def check_keys(frame: DataFrame, request: Request, initial: Fitted) -> None:
    source = SparkColumns(frame, request.time_zone, request.formula.derived).without_rows()
    for index in initial.spec.indexes:
        if index.key in request.formula.keys:
            source.ids(index.key, index.kinds)
            for variable, kind in zip(index.key, index.kinds, strict=True):
                now = source.kind(variable.column)
                if kind in TIME_KINDS and kind != now and not variable.helper:
                    raise FaStRError(
                        f"initialModel has levels of {variable} as {kind} values, and the rows "
                        f"have {now} values. Cast the column to the same type."
                    )


def in_units_of(spec: ModelSpec, earlier: ModelSpec) -> ModelSpec:
    """Standardise as the earlier model did, so that its weights and penalties carry over."""
    parameters = [
        new if new.fixed or old.fixed else replace(new, shift=old.shift, unit=old.unit)
        for new, old in zip(spec.response.parameters, earlier.response.parameters, strict=True)
    ]
    return replace(spec, response=replace(spec.response, parameters=tuple(parameters)))


def stage_initial(prepared: Prepared, initial: Fitted, workers: int, folder: Location) -> WarmStart:
    """Give the earlier model's levels their new codes, and split them by owner."""
    earlier, dealt = {block.key: name for name, block in initial.spec.tables.items()}, {}
    for (name, index), key in zip(
        prepared.indexes.items(), prepared.request.formula.keys, strict=True
    ):
        if key in earlier:
            table = files.level_table(index.frame.sparkSession, initial, earlier[key])
            ids = [F.col(each) for each in id_columns(len(key))]
            rows = join_levels(table, ids, files.joinable(index.frame, index.size), "new_", "inner")
            code = F.col(f"new_{stored.CODE}")
            rows = rows.select(code.alias(stored.CODE), stored.WEIGHTS, stored.FACTOR_VARIANCES)
            if workers > 1:  # Else each task would write a file for every owner.
                rows = rows.repartition(workers, F.col(stored.CODE) % workers)
            written = write_in_tasks(rows, partial(_by_owner, workers), folder / name)
            dealt[name] = tuple(tuple(written.files(str(rank))) for rank in range(workers))
    return WarmStart(initial.spec, initial.estimates, dealt)


def _by_owner(workers: int, task: int, batches: Batches) -> Tables:
    for table in regrouped(batches, _LEVELS_A_FILE):
        owners = table[stored.CODE].to_numpy() % workers
        for rank in np.unique(owners):
            yield str(rank), table.filter(pa.array(owners == rank))
