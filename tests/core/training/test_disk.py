"""The check of local disk against what a worker really puts there, and a disk that fills."""

import errno
import os
import stat
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from fastr_spark import switches
from fastr_spark.errors import StorageError
from fastr_spark.formula.parser import shorthand
from fastr_spark.train.feed.sizing import worker_needs
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.worker import train
from tests.local import make_task
from tests.truth import ratings

SHORTHAND = shorthand("y", "user", "item", "t", False)
# The rows, the users, the formula and further options.
FITS = {
    "many rows a level": (30_000, 100, SHORTHAND, {}),
    "twenty rows a level": (30_000, 1500, SHORTHAND, {}),
    "two rows a level": (8000, 4000, SHORTHAND, {}),
    "a wide category": (30_000, 600, SHORTHAND + " + kind", {}),
    "crossed keys": (30_000, 2000, "y ~ s(t) + fac(user) + fac(other)", {}),
    "nested keys": (30_000, 2000, "y ~ s(t) + fac(user) + fac(user, half)", {}),
    "adam": (30_000, 100, "y ~ x + fac(user)", {"solver": "adam"}),
    "clicks": (30_000, 1500, "y ~ fz(user, item, dim=4)", {"family": "clicks"}),
}
THRESHOLDS = ("KEPT_ROW_BYTES", "SPILL_BYTES", "COVARIANCE_BYTES", "SCRATCH_BYTES")


def used_bytes(folder):
    """Of the files in it, and of those that are open there without a name."""
    sizes = {}
    for path in (*Path("/proc/self/fd").iterdir(), *folder.rglob("*")):
        with suppress(OSError):
            found = path.stat()
            if stat.S_ISREG(found.st_mode) and path.resolve().is_relative_to(folder):
                sizes[found.st_ino] = 512 * found.st_blocks
    return sum(sizes.values())


@contextmanager
def watched(folder):
    sizes, is_done = [0], threading.Event()

    def watch():
        while not is_done.wait(0.002):
            with suppress(OSError):
                sizes.append(used_bytes(folder))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield sizes
    finally:
        is_done.set()
        thread.join()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """With every threshold lowered, so that a small fit keeps on disk what a large one would."""
    for name in THRESHOLDS:
        monkeypatch.setattr(switches, name, 0)
    monkeypatch.setattr(switches, "WOODBURY_LEVELS", 1000)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(folder))
    return folder


def task_of(name, folder):
    count, users, formula, options = FITS[name]
    rows, random = ratings(count, users=users, items=50), np.random.default_rng(1)
    rows["kind"] = random.integers(100, size=count).astype(str)
    rows["other"] = random.integers(1500, size=count)
    rows["half"] = random.integers(2, size=count)
    rows["y"] = 1.0 if name == "clicks" else rows["y"]
    held_out = np.arange(count) % 10 == 0
    return make_task(rows, formula, folder, held_out=held_out, max_iter=2, **options)[0]


@pytest.mark.ci
@pytest.mark.skipif(sys.platform != "linux", reason="It looks into /proc.")
@pytest.mark.parametrize("name", FITS)
def test_the_check_is_within_a_factor_of_two_of_the_disk_used(name, scratch, tmp_path):
    task = task_of(name, tmp_path)
    with watched(scratch) as sizes:
        train(task, Group())
    ratio = worker_needs(task.spec, task.settings.method, 1, task.rows).disk / max(sizes)
    print(f"{name}: {ratio:.2f} of {max(sizes):,} bytes")
    assert 0.5 < ratio < 2


@pytest.mark.skipif(sys.platform != "linux", reason="Only there is a mapped file's disk reserved.")
@pytest.mark.parametrize("name", ["many rows a level", "crossed keys"])
def test_a_disk_that_has_no_room_for_a_mapped_array_is_named(name, scratch, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    with pytest.raises(StorageError, match=f"a disk is full.*{scratch}.*spark.local.dir"):
        train(task_of(name, tmp_path), Group())


ON_A_SMALL_DISK = """
import sys
from pathlib import Path
from fastr_spark import switches
from tests.core.training import test_disk

switches.COVARIANCE_BYTES = switches.SCRATCH_BYTES = 0
test_disk.train(test_disk.task_of(sys.argv[1], Path(sys.argv[2])), test_disk.Group())
"""


@pytest.mark.ci
@pytest.mark.parametrize("name", ["two rows a level", "crossed keys"])
def test_a_real_full_disk_is_an_error_and_no_crash(name, scratch, tmp_path):
    mount = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=256k none "$0" && "$@"']
    if sys.platform != "linux" or subprocess.run([*mount, scratch, "true"]).returncode:
        pytest.skip("Mounting a small disk needs root.")
    fit = [sys.executable, "-c", ON_A_SMALL_DISK, name, tmp_path]
    done = subprocess.run([*mount, scratch, *fit], capture_output=True, text=True)
    assert done.returncode == 1
    assert "StorageError: Worker 0" in done.stderr and "a disk is full" in done.stderr
