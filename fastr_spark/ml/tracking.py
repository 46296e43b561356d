"""MLflow, for those who have it: an active run gets the Params, the losses and the model."""

import sys
import tempfile
import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastr_spark.log import logger
from fastr_spark.storage import models
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.storage.locations import Location

if TYPE_CHECKING:
    from fastr_spark.ml.model import FaStRModel

_LONGEST_PARAM = 500


class _Copier:
    """Saves a model's tables through the driver, whose disk the executors may not see."""

    version = ""

    def write(self, fitted: Fitted, name: str, folder: Location) -> None:
        (fitted.folder / name).copy_to(folder)


def log_fit(model: "FaStRModel") -> None:
    # No run can be active unless the user has imported MLflow.
    mlflow = sys.modules.get("mlflow")
    if mlflow is None or mlflow.active_run() is None:
        return
    try:
        run = mlflow.active_run().info.run_id
        if "fastr.fit_id" in mlflow.MlflowClient().get_run(run).data.tags:
            # A run's parameters cannot change, so further fits get child runs.
            with mlflow.start_run(nested=True):
                _log(mlflow, model)
        else:
            _log(mlflow, model)
    except Exception as error:  # A fit is worth more than its record.
        logger.warning("The fit succeeded, but MLflow could not record it: %s", error)


def _log(mlflow: Any, model: "FaStRModel") -> None:
    from mlflow import spark as flavour
    from mlflow.entities import Metric

    from fastr_spark import __version__
    from fastr_spark.ml.params import DEFAULTS

    summary, now = model.summary, int(1000 * time.time())
    params = DEFAULTS | model._given() | {"formula": summary.formula}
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
    logged = flavour.log_model(model, "model", pip_requirements=[f"fastr-spark=={__version__}"])
    mlflow.set_tag("fastr.model_uri", logged.model_uri)
    with tempfile.TemporaryDirectory() as folder:
        path = Location.of(folder) / "model"
        models.save(_Copier(), model._fitted, Face(model.uid, model._given()), path, False)
        local = import_module("mlflow.pyfunc").log_model(
            "local_model",
            loader_module="fastr_spark.scoring.local.model",
            data_path=path.path,
            pip_requirements=[f"fastr-spark=={__version__}"],
        )
    mlflow.set_tag("fastr.local_model_uri", local.model_uri)
