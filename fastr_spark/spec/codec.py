"""Model descriptions to JSON values and back. Only the classes listed here can be built."""

import dataclasses
from typing import Any

from fastr_spark.spec import bases, estimates, inputs, layout, response, terms

_CLASSES = {
    kind.__name__: kind
    for module in (bases, estimates, inputs, layout, response, terms)
    for kind in vars(module).values()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
}
_TYPE = "$type"


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        return {_TYPE: type(value).__name__} | {n: encode(getattr(value, n)) for n in names}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {key: decode(item) for key, item in value.items() if key != _TYPE}
    return _CLASSES[value[_TYPE]](**fields) if _TYPE in value else fields
