"""Fits without Spark. pandas supplies the columns and their statistics; the rules of staging and
the workers are the real ones."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.model.binding import bind, needing_values, read_formula, variables_by_use
from fastr_spark.model.families import choose_family
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.predictor import Levels, Predictor
from fastr_spark.model.profile import Moments, Profile, Values
from fastr_spark.model.staging import Outcome, Roles, Source, response_for, staged_values
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.settings import Settings
from fastr_spark.train.task import Task
from fastr_spark.train.worker import train

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv.gz")


class PandasSource(Source):
    def __init__(self, frame):
        self.frame = frame

    def amount(self, name, role):
        return self.frame[name].to_numpy(float)

    def number(self, variable, fitted=None):
        return self.frame[variable.column].to_numpy(float)

    def position(self, each):
        return 1.0 * pd.Index(each.levels).get_indexer(self.frame[each.variable.column].astype(str))

    def constant(self, value):
        return np.full(len(self.frame), value)

    def call(self, function, *arguments):
        known = {"exp": np.exp, "fraction": lambda x: x % 1, "filled": np.nan_to_num}
        return (known | {"ratio": np.divide})[function](*arguments)


def key_values(frame, key):
    return pd.MultiIndex.from_frame(frame[[variable.column for variable in key]])


def staged_inputs(spec, frame):
    return {each.name: PandasSource(frame).staged(each) for each in spec.inputs}


def make_task(
    frame, formula, folder, family="gaussian", workers=1, weight=None, offset=None,
    held_out=None, graphs=None, shares=None, precision=False, **settings,
):  # fmt: skip
    """A task, and each table's levels in the order of their codes."""
    choice, source = choose_family(family), PandasSource(frame)
    parsed = read_formula(formula, choice.formula_parameters)
    outcome = Outcome(source, Roles(parsed.label, weight, offset))

    def moments(values):
        mean = np.average(values, weights=outcome.weight)
        sd = np.average((values - mean) ** 2, weights=outcome.weight) ** 0.5
        return Moments(float(values.min()), float(values.max()), float(mean), float(sd))

    kinds = {c: "float" if frame[c].dtype.kind in "fiu" else "string" for c in frame.columns}
    numbers, categories = variables_by_use(parsed, kinds)
    levels = {key: key_values(frame, key).unique().sort_values() for key in parsed.keys}
    profile = Profile(
        kinds,
        {each: moments(source.number(each)) for each in numbers},
        {each: tuple(frame[each.column].astype(str).unique()) for each in categories},
        {key: len(found) for key, found in levels.items()},
        graphs or {},
    )
    for each in needing_values(parsed, profile):
        points, places = np.unique(source.number(each), return_inverse=True)
        profile.values[each] = Values(points, np.bincount(places, outcome.weight))
    spec = bind(parsed, profile, response_for(choice, *map(moments, outcome.to_summarise(choice))))
    spec = replace(spec, weight_unit=outcome.repeats.mean() if precision else None)
    columns = {name: each.astype(np.float32) for name, each in staged_values(spec, outcome).items()}
    columns |= {} if held_out is None else {HELD_OUT: np.asarray(held_out)}
    indexes = dict(zip(spec.tables, levels.values(), strict=True))
    for name, block in spec.tables.items():
        codes = indexes[name].get_indexer(key_values(frame, block.index.key))
        columns[name] = codes.astype(np.int32)

    root, files = Location.of(folder), []
    ends = np.round(np.cumsum([0, *(shares or [1 / workers] * workers)]) * len(frame)).astype(int)
    for rank in range(workers):
        files.append((root / f"rows-{rank}.parquet",))
        part = pa.table(columns).slice(ends[rank], ends[rank + 1] - ends[rank])
        with files[-1][0].create() as stream:
            parquet.write_table(part, stream, row_group_size=max(len(frame) // 3, 1))
    dtypes = {name: values.dtype.name for name, values in columns.items()}
    return Task(spec, Settings(**settings), tuple(files), dtypes, len(frame), root / "out"), indexes


@dataclass
class LocalFit:
    spec: ModelSpec
    estimates: stored.Estimates
    tables: dict
    indexes: dict

    @classmethod
    def read(cls, task, indexes, estimates):
        tables = {}
        for name in indexes:
            rows = parquet.read_table(Path(task.output.path) / name).to_pandas()
            tables[name] = rows.set_index(stored.CODE).sort_index()
        return cls(task.spec, estimates, tables, indexes)

    def predictor(self, frame):
        levels = {}
        for name, block in self.spec.tables.items():
            table = self.tables[name]
            codes = self.indexes[name].get_indexer(key_values(frame, block.index.key))
            found = table.index.get_indexer(codes)
            parts = {}
            for column, default in self.estimates.unseen_row(name).items():
                parts[column] = np.vstack([unpack(table[column], len(default)), default])[found]
            levels[name] = Levels(unseen=found < 0, **parts)
        columns = staged_inputs(self.spec, frame)
        return Predictor(self.spec, self.estimates, columns, levels, len(frame))

    def predict(self, frame, offset=None, parameter="mean"):
        offsets = None if offset is None else frame[offset].to_numpy(float)
        return self.predictor(frame).distribution(offsets).values[parameter]

    def term(self, name):
        return self.estimates.terms[name]

    @property
    def sweeps(self):
        return len(self.estimates.history)


def fit(frame, formula, **options):
    with tempfile.TemporaryDirectory() as folder:
        task, indexes = make_task(frame, formula, folder, **options)
        return LocalFit.read(task, indexes, train(task, Group()))


def rmse(one, other):
    return float(np.sqrt(np.mean((np.asarray(one) - np.asarray(other)) ** 2)))
