"""JSON Lines, to rows of text. Numbers keep their digits, so that no id is rounded."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from fastr_spark.cli.reading.options import clean_name
from fastr_spark.errors import DataError

_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\ufeff\x1a\x1e]*")
_LONGEST_OBJECT = 1 << 26


class _Number(str):
    """Digits that had no quotes."""


def records(text: IO[str], quoted: set[str]) -> Iterator[dict[str, str | None]]:
    """Also takes objects that span lines or sit in one array. Adds the names of the fields that
    hold strings to `quoted`."""
    decoder = json.JSONDecoder(
        parse_float=_Number, parse_int=_Number, parse_constant=_Number, object_pairs_hook=_object
    )
    buffer, position, lines = "", 0, 1
    while True:
        gap = _BETWEEN_OBJECTS.match(buffer, position)
        position = gap.end() if gap else position
        try:
            value, end = decoder.raw_decode(buffer, position)
        except (json.JSONDecodeError, RecursionError) as error:
            lines += buffer.count("\n", 0, position)
            buffer, position = buffer[position:], 0
            if len(buffer) < _LONGEST_OBJECT and (more := text.read(max(1 << 20, len(buffer)))):
                buffer += more
                continue
            if not buffer:
                return
            problem = getattr(error, "msg", "it nests too deeply")
            raise DataError(
                f"Line {lines} is not valid JSON ({problem}): {buffer[:80].splitlines()[0]!r}."
            ) from error
        if not isinstance(value, dict):
            raise DataError(
                f"Line {lines + buffer.count(chr(10), 0, position)} is not a JSON object."
            )
        quoted.update(name for name, each in value.items() if type(each) is str)
        position = end
        yield {
            name: each if each is None or isinstance(each, str) else json.dumps(each)
            for name, each in value.items()
        }


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {clean_name(name): value for name, value in pairs}
    if len(fields) < len(pairs):
        raise DataError(
            f"A JSON object gives one field twice, among {[name for name, _ in pairs][:20]}."
        )
    return fields
