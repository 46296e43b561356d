"""What it would cost to read a frame once more, as far as Spark's plan for it tells."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from fastr_spark.frames.sessions import is_classic

_STEP = re.compile(
    r"^(?P<indent>[ :+-]*)(?P<name>\w+) ?(?P<number>\d+)?"
    r".*, Statistics\(sizeInBytes=(?P<size>[\d.E+]+) (?P<unit>\w)",
    re.MULTILINE,
)
_UNITS = "BKMGTPE"
_ROW_BY_ROW = {"Project", "Filter", "GlobalLimit", "LocalLimit", "Sample"}


@dataclass(frozen=True)
class Plan:
    steps: tuple[str, ...]
    """The names of those that work on the sources. It is `("Unknown",)` if Spark does not say."""
    source_bytes: tuple[float | None, ...]
    """None stands for rows of unknown size, such as a list from the driver."""
    limit: int | None = None
    """The most rows that the frame can have, if a `limit` says so."""

    @classmethod
    def of(cls, frame: Any) -> "Plan":
        found = list(_STEP.finditer(_with_costs(frame)))
        if not found:
            return cls(("Unknown",), (float("inf"),))
        depths = [len(each["indent"]) for each in found]
        steps, sizes = [], []
        for step, depth, next_depth in zip(found, depths, [*depths[1:], 0], strict=False):
            if next_depth > depth:
                steps.append(step["name"])
            else:
                power = _UNITS.index(step["unit"])
                sizes.append(None if step["unit"] == "E" else float(step["size"]) * 1024**power)
        last_steps = takewhile(lambda step: step["name"] in _ROW_BY_ROW, found)
        limits = [int(each["number"]) for each in last_steps if each["name"] == "GlobalLimit"]
        return cls(tuple(steps), tuple(sizes), min(limits, default=None))

    @property
    def streams(self) -> bool:
        """Whether the first rows come without a shuffle or the user's own functions."""
        return _ROW_BY_ROW.issuperset(self.steps)

    @property
    def known_bytes(self) -> float:
        return sum(filter(None, self.source_bytes))


def _with_costs(frame: Any) -> str:
    """The optimised plan. The public `explain` can only print it."""
    with suppress(Exception):
        if is_classic(frame.sparkSession):
            text = frame._jdf.queryExecution().stringWithStats()
        else:
            text = frame._explain_string(mode="cost")
        return str(text).partition("== Physical Plan ==")[0]
    return ""
