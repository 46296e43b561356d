"""Importing large libraries on a worker."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing torch makes a million lasting objects. Searching them for garbage again and again
    adds a third to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            # Moves the new objects to the oldest generation without searching them.
            gc.freeze()
            gc.unfreeze()
            gc.enable()
