"""A process's own disk: where it is, arrays that lie on it, and how a full one shows."""

import errno
import os
import re
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from fastr_spark.errors import StorageError

FULL = re.compile("No space left on device|Disk quota exceeded|QuotaExceededException", re.I)


def local_folder() -> str:
    """For scratch files. In a task it is Spark's, which is cleared even after a kill."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    return folder if os.path.isdir(folder) else tempfile.gettempdir()


def scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="fastr-", dir=local_folder())


@contextmanager
def naming_a_full_disk(who: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not FULL.search(str(error)):
            raise
        raise StorageError(
            f"{who} on {socket.gethostname()} stopped because a disk is full: {error}. Its scratch "
            f"files are in {local_folder()}. Free some space there or in workDir, point "
            "spark.local.dir at a larger disk, or add machines."
        ) from error


def reserve(file: IO[bytes], start: int, size: int) -> None:
    """Take the disk for part of a file that is mapped into memory.

    A full disk is then an error here. Else it would kill the process at a later write, by SIGBUS.
    """
    if not hasattr(os, "posix_fallocate"):
        return
    try:
        os.posix_fallocate(file.fileno(), start, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
