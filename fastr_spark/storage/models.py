"""Saved models; `docs/model-format.md` gives the layout.

A save writes a new data folder and then replaces one small file, the manifest. So a reader finds
the old model or the new one, and no folder is ever renamed.
"""

import json
import re
import time
import uuid
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.errors import StorageError, last_line, warn
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import holidays
from fastr_spark.storage import schema
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.schema import FORMAT_VERSION
from fastr_spark.version import __version__

MANIFEST = "manifest.json"
_ARRAYS = "arrays.parquet"
_DATA = re.compile(r"data-[0-9a-f]{32}")


class TableWriter(Protocol):
    """What a save needs of Spark."""

    version: str

    def write(self, fitted: Fitted, name: str, folder: Location) -> None: ...


def check_target(path: Location, overwrite: bool) -> None:
    if not path.exists():
        return
    found = path.children() if path.is_folder() else None
    if found is None or (found and not any(map(_DATA.fullmatch, found))):
        raise StorageError(
            f"{path} exists and is not a FaStR model, so it is left alone. Choose another path."
        )
    if (MANIFEST in found or _current_data(path)) and not overwrite:
        raise StorageError(
            f"A model already exists at {path}. Use write().overwrite().save(path) to replace it."
        )


def save(spark: TableWriter, fitted: Fitted, face: Face, path: Location, overwrite: bool) -> None:
    check_target(path, overwrite)
    is_new, previous = not (path / MANIFEST).is_published(), _current_data(path)
    data = path / f"data-{uuid.uuid4().hex}"
    # Listed now, so that the folder of a save that starts later is not among them.
    older = set(filter(_DATA.fullmatch, path.children()))
    try:
        sizes = _write_data(spark, fitted, data)
        parts = {"face": face, "roles": fitted.roles, "info": fitted.info}
        manifest = {
            "format_version": FORMAT_VERSION,
            "written_by": f"fastr_spark {__version__}",
            "data": data.name,
            "files": sizes,
            **schema.encode(parts | {"spec": fitted.spec, "estimates": fitted.estimates}),
        }
        # Pipeline and CrossValidator look here for the class that reads the folder.
        metadata: dict[str, Any] = {
            "class": "fastr_spark.model.FaStRModel",
            "uid": face.uid,
            "paramMap": {},
        }
        metadata |= {
            "timestamp": int(1000 * time.time()),
            "sparkVersion": spark.version,
            "defaultParamMap": {},
        }
        (path / "metadata" / "part-00000").publish(json.dumps(metadata) + "\n")
        (path / MANIFEST).publish(json.dumps(manifest, indent=1))
    except BaseException as error:
        if _current_data(path) == data.name:  # Interrupted after the model was in place.
            raise
        if is_new:
            (path / MANIFEST).withdraw()
            (path / "metadata").remove()
        data.remove()
        path.remove_if_empty()
        if not isinstance(error, Exception):
            raise
        kept = "" if is_new else " The model that was there is unchanged."
        raise StorageError(
            f"Could not save the model to {path}: {last_line(error)}.{kept}"
        ) from error
    # The previous data stays for one more save, since a reader may be in the middle of it.
    for name in older - {previous, fitted.folder.name}:
        (path / name).remove()


def _current_data(path: Location) -> str | None:
    try:
        return str((path / MANIFEST).read_json()["data"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def saved_fit_id(path: Location) -> str | None:
    """None unless a whole model is there."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str((path / MANIFEST).read_json()["info"]["fit_id"])
    return None


def _write_data(spark: TableWriter, fitted: Fitted, data: Location) -> dict[str, int]:
    arrays = fitted.estimates.arrays
    columns = {
        "name": list(arrays),
        "shape": pa.array([each.shape for each in arrays.values()], pa.list_(pa.int64())),
        "values": pa.array(
            [each.ravel().astype(np.float64) for each in arrays.values()], pa.list_(pa.float64())
        ),
    }
    with (data / _ARRAYS).create() as stream:
        parquet.write_table(pa.table(columns), stream)
    sizes = {_ARRAYS: (data / _ARRAYS).info().size}
    for name in fitted.spec.stored_tables:
        spark.write(fitted, name, data / name)
        sizes |= {f"{name}/{file}": size for file, size in (data / name).parquet_files().items()}
    return sizes


def load(path: Location) -> tuple[Fitted, Face]:
    """Reads JSON and Parquet alone. The level tables stay where they are."""
    if not (path / MANIFEST).is_published():
        problem = f"has no {MANIFEST}" if path.exists() else "does not exist"
        raise StorageError(f"There is no whole FaStR model at {path}: it {problem}.")
    reading = MANIFEST
    try:
        manifest = (path / MANIFEST).read_json()
        if manifest["format_version"] > FORMAT_VERSION:
            raise StorageError(
                f"The model at {path} has format version {manifest['format_version']}, and this "
                f"release reads up to version {FORMAT_VERSION}. Upgrade fastr_spark."
            )
        if not _DATA.fullmatch(manifest["data"]):
            raise ValueError("it names no data folder")
        data, manifest = path / manifest["data"], schema.upgraded(manifest)
        spec, estimates, face, roles, info = (
            schema.decode(manifest[part]) for part in ("spec", "estimates", "face", "roles", "info")
        )
        found = {_ARRAYS: (data / _ARRAYS).info().size}
        for name in spec.stored_tables:
            found |= {
                f"{name}/{file}": size for file, size in (data / name).parquet_files().items()
            }
        for name in sorted(found.keys() | manifest["files"].keys()):
            reading, size, expected = (
                f"{data.name}/{name}",
                found.get(name),
                manifest["files"].get(name),
            )
            if size != expected:
                raise ValueError(
                    "it is missing" if size is None else f"it has {size} bytes, not {expected or 0}"
                )
        reading = f"{data.name}/{_ARRAYS}"
        estimates = replace(estimates, arrays=_read_arrays(data / _ARRAYS))
    except StorageError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise StorageError(
            f"The model at {path} is damaged. Cannot read {reading}: {error}. Restore it from a "
            "copy, or fit it again."
        ) from error
    for caution in holidays.about_lost_names(spec.inputs, spec.derived):
        warn(caution)
    return Fitted(spec, estimates, roles, info, data), face


def _read_arrays(file: Location) -> dict[str, Array]:
    with file.open() as stream:
        table = parquet.read_table(stream)
    names, shapes = table["name"].to_pylist(), table["shape"].to_pylist()
    values = [each.values.to_numpy() for each in table["values"]]
    return {
        name: flat.reshape(shape) for name, shape, flat in zip(names, shapes, values, strict=True)
    }
