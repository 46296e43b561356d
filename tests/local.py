"""Fits without Spark: pandas stands in for `prepare`, and the real workers do the rest."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.cluster.storage import Location
from fastr_spark.spec import estimates as stored
from fastr_spark.spec.arrays import HELD_OUT, LABEL, OFFSET, WEIGHT
from fastr_spark.spec.binding import Moments, Profile, bind, variables_by_use
from fastr_spark.spec.families import choose_family
from fastr_spark.spec.formula import parse_formula
from fastr_spark.spec.layout import ModelSpec
from fastr_spark.spec.predictor import Levels, Predictor
from fastr_spark.spec.response import standardise
from fastr_spark.spec.rows import unpack
from fastr_spark.spec.settings import Settings
from fastr_spark.train.group import Group
from fastr_spark.train.task import Task
from fastr_spark.train.worker import train


def key_values(frame, key):
    return pd.MultiIndex.from_frame(frame[[variable.column for variable in key]])


def staged_inputs(spec, frame):
    columns = {}
    for each in spec.inputs:
        values = frame[each.variable.column]
        if each.levels is None:
            columns[each.name] = each.stage(values.to_numpy(float))
        else:
            columns[each.name] = pd.Index(each.levels).get_indexer(values.astype(str)).astype(float)
    return columns


def make_task(
    frame, formula, folder, family="gaussian", workers=1, weight=None, offset=None,
    held_out=None, graphs=None, shares=None, **settings,
):  # fmt: skip
    """A task, and each table's levels in the order of their codes."""
    choice = choose_family(family)
    parsed = parse_formula(formula, choice.formula_parameters)
    weights = np.ones(len(frame)) if weight is None else frame[weight].to_numpy(float)
    offsets = np.zeros(len(frame)) if offset is None else frame[offset].to_numpy(float)

    def moments(values):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        return Moments(float(values.min()), float(values.max()), float(mean), float(sd))

    kinds = {c: "number" if frame[c].dtype.kind in "fiu" else "string" for c in frame.columns}
    numbers, categories = variables_by_use(parsed, kinds)
    levels = {key: key_values(frame, key).unique().sort_values() for key in parsed.keys}
    profile = Profile(
        kinds,
        {each: moments(frame[each.column].to_numpy(float)) for each in numbers},
        {each: tuple(frame[each.column].astype(str).unique()) for each in categories},
        {key: len(found) for key, found in levels.items()},
        graphs or {},
    )
    label = frame[parsed.label].to_numpy(float)
    additive = choice.family.shifts and choice.link == "identity"
    if additive:
        label, offsets = label - offsets, 0 * offsets
    seen = moments(label)
    spec = bind(parsed, profile, standardise(choice, seen.mean, seen.sd**2, moments(offsets).mean))
    columns = staged_inputs(spec, frame)
    columns[LABEL] = label - additive * spec.response.mean.shift
    columns |= {WEIGHT: weights} if weight else {}
    columns |= {OFFSET: offsets} if offset and not additive else {}
    columns = {name: values.astype(np.float32) for name, values in columns.items()}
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
