"""MLflow, for those who have it: an active run gets the Params, the losses and the model."""

import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module, metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.sessions import current_session
from fastr_spark.frames.tasks import regrouped
from fastr_spark.log import logger
from fastr_spark.ml.model import FaStRModel
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.scoring.outputs import excluded_labels, required_columns
from fastr_spark.storage import models
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.storage.locations import Location

_LONGEST_PARAM, _LEVELS_A_FILE = 500, 1 << 16
_FOR_LOCAL_MODELS = ("fsspec", "holidays", "numpy", "pandas", "pyarrow", "scipy", "tzdata")
_FOR_SPARK_MODELS = (*_FOR_LOCAL_MODELS, "matplotlib", "psutil", "pyspark")
_OLD_TYPES = {"integer": "long", "float": "double", "decimal": "double"}
_OLD_TYPES |= dict.fromkeys(TIME_KINDS, "datetime")


class _Copier:
    """Saves a model's tables through the driver, whose disk the executors may not see."""

    version = ""

    def write(self, fitted: Fitted, name: str, folder: Location) -> None:
        spark, schema = current_session(), files.stored_schema(fitted, name)
        if fitted.folder.is_local:
            (fitted.folder / name).copy_to(folder)
            return
        for table in regrouped(files.fetch(spark, fitted.folder / name, schema), _LEVELS_A_FILE):
            files.put(spark, table, folder)


def log_fit(model: FaStRModel) -> None:
    # No run can be active unless the user has imported MLflow.
    mlflow = sys.modules.get("mlflow")
    if mlflow is None or mlflow.active_run() is None:
        return
    try:
        tags = mlflow.MlflowClient().get_run(mlflow.active_run().info.run_id).data.tags
        # Nobody asked for such a run, and a tuner may hold many fits in it. So it gets one model.
        is_automatic = "mlflow.autologging" in tags
        if "fastr.fit_id" in tags:
            # A run's parameters cannot change, so further fits get child runs.
            with mlflow.start_run(nested=True):
                _log_record(mlflow, model)
                if not is_automatic:
                    _log_models(mlflow, model, with_local=True)
        else:
            _log_record(mlflow, model)
            _log_models(mlflow, model, with_local=not is_automatic)
    except Exception as error:  # A fit is worth more than its record.
        logger.warning("The fit succeeded, but MLflow could not record it: %s", error)


def _log_record(mlflow: Any, model: FaStRModel) -> None:
    from mlflow.entities import Metric

    summary, now = model.summary, int(1000 * time.time())
    params = model._defaults() | model._given() | {"formula": summary.formula}
    mlflow.set_tag("fastr.fit_id", summary.fitId)
    texts = {name: str(value)[:_LONGEST_PARAM] for name, value in params.items()}
    # A run's parameters cannot change, and autologging or the user may have set one already.
    taken = mlflow.MlflowClient().get_run(mlflow.active_run().info.run_id).data.params
    mlflow.log_params(
        {
            name if taken.get(name, text) == text else f"fastr.{name}": text
            for name, text in texts.items()
        }
    )
    metrics = [
        Metric(name, value, now, step.iteration)
        for step in model._fitted.estimates.history
        for name in ("train_loss", "validation_loss")
        if (value := getattr(step, name)) is not None
    ]
    mlflow.MlflowClient().log_batch(mlflow.active_run().info.run_id, metrics=metrics)
    mlflow.log_text(str(summary), "summary.txt")


def _log_models(mlflow: Any, model: FaStRModel, *, with_local: bool) -> None:
    """For Spark, and then as a pyfunc that needs none."""
    with tempfile.TemporaryDirectory() as folder:
        # The package is on no index, so its code goes with the model.
        _copy_sources(resources.files("fastr_spark"), code := Path(folder) / "fastr_spark")
        both = {"signature": _signature(model), "code_paths": [str(code)]}
        logged = import_module("mlflow.spark").log_model(
            model, "model", pip_requirements=_requirements(_FOR_SPARK_MODELS), **both
        )
        mlflow.set_tag("fastr.model_uri", logged.model_uri)
        if not with_local:
            return
        path = Location.of(folder) / "model"
        models.save(_Copier(), model._fitted, Face(model.uid, model._given()), path, False)
        local = import_module("mlflow.pyfunc").log_model(
            "local_model",
            loader_module="fastr_spark.scoring.local.pyfunc",
            data_path=path.path,
            pip_requirements=_requirements(_FOR_LOCAL_MODELS),
            **both,
        )
    mlflow.set_tag("fastr.local_model_uri", local.model_uri)


def _copy_sources(package: Traversable, target: Path) -> None:
    """Also from a zip file."""
    target.mkdir()
    for each in package.iterdir():
        if each.is_dir() and each.name != "__pycache__":
            _copy_sources(each, target / each.name)
        elif each.name.endswith(".py"):
            (target / each.name).write_bytes(each.read_bytes())


def _requirements(names: Iterable[str]) -> list[str]:
    """At the versions that this process has."""
    versions = dict.fromkeys(names, "")
    for name in versions:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = f"=={metadata.version(name).partition('+')[0]}"
    return [name + version for name, version in versions.items()]


def _signature(model: FaStRModel) -> Any:
    """The columns may be of any type, which the model checks itself. MLflow's own types would
    refuse an integer beside a null, a whole number for a double, and a time with its zone."""
    types, fitted = import_module("mlflow.types.schema"), model._fitted
    spec, excluded = fitted.spec, excluded_labels(fitted, model._value("excludeTerms") or ())
    offsets = columns_of([fitted.roles.offset], spec.derived)
    kinds = dict.fromkeys(offsets, "float") | spec.column_kinds
    required = required_columns(fitted, excluded)

    def column(name: str, kind: str) -> Any:
        # Before version 2.19, MLflow has only exact types.
        own = types.AnyType() if hasattr(types, "AnyType") else _OLD_TYPES.get(kind, kind)
        return types.ColSpec(own, name, required=name in required)

    names = sorted(kinds, key=lambda name: name not in required)
    inputs = types.Schema([column(name, kinds[name]) for name in names]) if names else None
    outputs = types.Schema([types.ColSpec("double", "prediction")])
    return import_module("mlflow.models").ModelSignature(inputs, outputs)
