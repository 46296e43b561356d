"""Fits without Spark. pandas supplies the columns and their statistics; the rules of staging and
the workers are the real ones."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.formula.variables import Data
from fastr_spark.frames.request import with_roles
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.model.batch import Levels
from fastr_spark.model.binding import (
    bind,
    needing_points,
    needing_values,
    read_formula,
    variables_by_use,
)
from fastr_spark.model.columns import expressions
from fastr_spark.model.columns.categories import names_of
from fastr_spark.model.columns.profile import Moments, Profile, Values
from fastr_spark.model.columns.staging import Outcome, Roles, response_for, staged_values
from fastr_spark.model.families import choose_family
from fastr_spark.model.families.matching import with_parameters
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import GAP, Series, before
from fastr_spark.reporting.summary import Summary
from fastr_spark.scoring.local import pandas_rows
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import FitInfo, Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.settings import Settings
from fastr_spark.train.task import Task
from fastr_spark.train.worker import train

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv.gz")


def source_of(spec, frame):
    return pandas_rows.source_of(frame, spec.time_zone, spec.derived)


def key_values(frame, key, derived=None):
    return pd.MultiIndex.from_arrays(
        [pandas_rows.source_of(frame, "UTC", derived or {}).key(v).values.to_pandas() for v in key]
    )


def staged_inputs(spec, frame):
    return {each.name: source_of(spec, frame).staged(each) for each in spec.inputs}


def make_task(
    frame, formula, folder, family="gaussian", workers=1, weight=None, offset=None,
    held_out=None, graphs=None, shares=None, precision=False, select=None, errors="model",
    cluster=None, **settings,
):  # fmt: skip
    """A task, and each table's levels in the order of their codes."""
    choice, source = choose_family(family), pandas_rows.source_of(frame, "UTC", {})
    data = Data(str, source.kind, [name for name in frame if name not in (weight, offset)])
    parsed = read_formula(formula, choice.formula_parameters, data, select)
    parsed, choice = with_parameters(parsed, choice)
    settings |= {"solver": "als"} if family == "clicks" else {}
    parsed, roles = with_roles(parsed, Roles(parsed.label, weight, offset))

    def statistic(call):
        values = pd.Series(expressions.evaluate(call.arguments[0], source))
        return float(values.agg({"sd": "std"}.get(call.function, call.function)))

    derived = {
        name: expressions.fitted(each, source.kind, statistic)
        for name, each in parsed.derived.items()
    }
    parsed, source = replace(parsed, derived=derived), pandas_rows.source_of(frame, "UTC", derived)
    outcome = Outcome(source, roles)

    def values(numbers):
        points, places = np.unique(numbers, return_inverse=True)
        return Values(points, np.bincount(places, outcome.weight), np.bincount(places))

    def moments(values):
        mean = np.average(values, weights=outcome.weight)
        sd = np.average((values - mean) ** 2, weights=outcome.weight) ** 0.5
        return Moments(float(values.min()), float(values.max()), float(mean), float(sd))

    kinds = {name: source.kind(name) for name in (*frame, *derived)}
    numbers, categories = variables_by_use(parsed, kinds)
    levels = {key: key_values(frame, key, derived).unique().sort_values() for key in parsed.keys}
    profile = Profile(
        kinds,
        len(frame),
        {each: moments(source.number(each)) for each in numbers},
        {
            each: tuple(set(names_of(source.category(each), "UTC").to_pylist()))
            for each in categories
        },
        {key: len(found) for key, found in levels.items()},
        graphs or {},
        category_kinds={each: source.category(each).kind for each in categories},
    )
    profile.values = {each: values(source.number(each)) for each in needing_values(parsed, profile)}
    for pair in needing_points(parsed):
        points = np.unique(np.column_stack([source.number(each) for each in pair]), axis=0)
        profile.points[pair] = np.random.default_rng(0).permutation(points)
    label, exposure = outcome.to_summarise(choice)
    ordered = values(label) if choice.family.has_levels else None
    spec = bind(parsed, profile, response_for(choice, moments(label), moments(exposure), ordered))
    spec = replace(spec, weight_unit=outcome.repeats.mean() if precision else None)
    values = staged_values(spec, outcome)
    if serial := parsed.serial:  # The rows are in order of time.
        time = pd.Series(source.number(serial.time))
        groups = [each.to_pandas() for each in source.ids(serial.key)] or np.zeros(len(frame))
        gaps = time.groupby(groups).diff()
        series = Series(profile.over_range(serial.time), serial.key, (), gaps.median(), serial=True)
        spec = replace(spec, series=series)
        values = pd.DataFrame(staged_values(spec, outcome))
        earlier = values.groupby(groups).shift().fillna(values).rename(columns=before)
        values = values.join(earlier).assign(**{GAP: gaps.fillna(0) / series.step})
    columns = {name: np.asarray(each, np.float32) for name, each in values.items()}
    columns |= {} if held_out is None else {HELD_OUT: np.asarray(held_out)}
    indexes = dict(zip(spec.tables, levels.values(), strict=True))
    for name, block in spec.tables.items():
        codes = indexes[name].get_indexer(key_values(frame, block.index.key, derived))
        columns[name] = codes.astype(np.int32)

    settings["errors"] = stored.Errors(errors)
    if cluster:
        codes, names = pd.factorize(frame[cluster])
        columns["cluster"], settings["cluster_codes"] = codes.astype(np.int32), "cluster"
        settings["errors"] = stored.Errors("clustered", cluster=cluster, clusters=len(names))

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
            codes = self.indexes[name].get_indexer(key_values(frame, block.key, self.spec.derived))
            found = table.index.get_indexer(codes)
            parts = {}
            for column, default in self.estimates.unseen_row(name).items():
                parts[column] = np.vstack([unpack(table[column], len(default)), default])[found]
            if self.spec.memory:
                parts["memory"] = np.append(table[stored.MEMORY].to_numpy(), [None])[found]
            levels[name] = Levels(unseen=found < 0, codes=np.where(found < 0, -1, codes), **parts)
        columns = staged_inputs(self.spec, frame)
        return Predictor(self.spec, self.estimates, columns, levels, len(frame))

    def predict(self, frame, offset=None, parameter="mean"):
        offsets = None if offset is None else frame[offset].to_numpy(float)
        at = self.predictor(frame).distribution(offsets)
        return at.mean if parameter == "mean" else at.values[parameter]

    def term(self, name):
        return self.estimates.terms[name]

    def summary(self, formula=""):
        info = FitInfo("", 0, formula, 0, {}, 1, {}, {})
        return Summary(Fitted(self.spec, self.estimates, Roles(""), info, None))

    @property
    def sweeps(self):
        return len(self.estimates.history)


def fit(frame, formula, **options):
    with tempfile.TemporaryDirectory() as folder:
        task, indexes = make_task(frame, formula, folder, **options)
        return LocalFit.read(task, indexes, train(task, Group()))


def rmse(one, other):
    return float(np.sqrt(np.mean((np.asarray(one) - np.asarray(other)) ** 2)))
