"""Sixteen real workers, and a checkpoint that goes on with another number of them."""

from collections import Counter
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest

from fastr_spark.storage.checkpoints import Marker
from fastr_spark.storage.locations import Location
from fastr_spark.train.task import Pausing
from fastr_spark.train.worker import train
from tests.local import LocalFit, fit, make_task
from tests.ranks import on_ranks
from tests.truth import EQUATION_4, ratings

DATA, SWEEPS = ratings(2000), 5


def train_and_note_files(task, group):
    opened, open_file = [], Location.open

    def noted(file):
        opened.append(file.name)
        return open_file(file)

    with mock.patch.object(Location, "open", noted):
        return train(task, group), opened


def run_ranks(task, folder):
    """Rank 0's result, the files that all ranks opened, and the hub's last status."""
    results, status = on_ranks(len(task.files), partial(train_and_note_files, task), folder)
    return results[0][0], Counter(name for _, names in results for name in names), status


@pytest.mark.ci
def test_sixteen_workers_fit_and_hand_their_checkpoint_to_fewer_and_to_more(tmp_path):
    alone, source = fit(DATA, EQUATION_4, max_iter=SWEEPS), None
    for stage, (workers, seconds) in enumerate([(16, 1e-9), (3, 1e-9), (5, 1e9)]):
        folder = tmp_path / str(stage)
        task, indexes = make_task(DATA, EQUATION_4, folder, workers=workers, max_iter=SWEEPS)
        checkpoints = Location.of(folder / "checkpoints")
        task = replace(task, checkpoints=checkpoints, pausing=Pausing(source, seconds))
        result, opened, status = run_ranks(task, folder)
        read = {name: count for name, count in opened.items() if name.endswith(".npz")}
        assert status.problem is None and status.progress[0]["iteration"] == stage + 1
        # Each file once, and one more for each rank past the earlier number.
        assert (len(read), sum(read.values())) == [(0, 0), (16, 16), (3, 5)][stage]
        assert stage == 2 or result == Marker(stage + 1, workers)
        source = checkpoints
    found = LocalFit.read(task, indexes, result)
    assert result.resumed_from == 2
    assert np.abs(found.predict(DATA) - alone.predict(DATA)).max() < 1e-3 * DATA["mean"].std()
