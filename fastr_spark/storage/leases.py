"""Who still needs the level tables in a folder: a model, or a DataFrame that it gave out."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

from fastr_spark.storage.locations import Location

_LEASES: "weakref.WeakValueDictionary[Location, Lease]" = weakref.WeakValueDictionary()
_LOCK = threading.RLock()
_READERS: dict[Location, list[Callable[[], bool]]] = {}
"""For each temporary folder, what says whether one of its readers is alive."""
_READERS_A_PRUNING = 256


class Lease:
    """Every model with its tables in one folder holds the same one."""

    def __init__(self, tables: Location) -> None:
        self.tables = tables

    def __reduce__(self) -> tuple[Any, ...]:
        return lease_on, (self.tables,)


def lease_on(tables: Location) -> Lease:
    with _LOCK:
        return _LEASES.setdefault(tables, Lease(tables))


def watch(tables: Location) -> None:
    """Count the folder as temporary from now on."""
    _READERS[tables] = []


def forget(tables: Location) -> None:
    _READERS.pop(tables, None)


def is_temporary(tables: Location) -> bool:
    return tables in _READERS


def add_reader(tables: Location, is_alive: Callable[[], bool]) -> None:
    with _LOCK:
        readers = _READERS.get(tables, [])
        if is_alive not in readers:
            readers.append(is_alive)
        if len(readers) % _READERS_A_PRUNING == 0:
            readers[:] = [each for each in readers if each()]


def has_model(tables: Location) -> bool:
    return tables in _LEASES


def was_read(tables: Location) -> bool:
    return bool(_READERS.get(tables))


def is_needed(tables: Location) -> bool:
    return has_model(tables) or any(is_alive() for is_alive in list(_READERS.get(tables, ())))
