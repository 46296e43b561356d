"""Writes the current version's sample checkpoints: python -m tests.stored.make_checkpoints

Run it once, when the version changes. The samples of earlier versions stay as they are.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastr_spark.storage.checkpoints import FORMAT_VERSION
from fastr_spark.storage.locations import Location
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.worker import train
from tests.local import make_task
from tests.truth import ratings

SAMPLES = Path(__file__).parent
FORMULA = "y ~ x + fac(user) + vc(s(t, k=4), by=user) + fz(user, item, dim=2, implicit=True)"


def train_with_checkpoints(solver, checkpoints, iterations):
    data, held_out = ratings(600, users=6, items=8), np.arange(600) % 10 == 0
    with tempfile.TemporaryDirectory() as folder:
        task, _ = make_task(
            data, FORMULA, folder, solver=solver, held_out=held_out, max_iter=iterations
        )
        return train(replace(task, checkpoints=Location.of(checkpoints)), Group())


if __name__ == "__main__":
    for name in ("newton", "adam"):
        # The last iteration writes no checkpoint, so that of the first one stays.
        train_with_checkpoints(name, SAMPLES / f"checkpoints-v{FORMAT_VERSION}" / name, 2)
