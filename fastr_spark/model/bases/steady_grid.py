"""Points in time that stay the same while the range moves, so that two nights' curves join.

Each whole day has a rank that does not depend on the range: its number with the binary digits
reversed, as in van der Corput's sequence. Those of least rank are spread almost evenly.
"""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import Input

_UNITS = {
    "date": (1.0,),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), (86400.0, 3600.0, 60.0, 1.0)),
}


def steadied(staged: Array, time: Input) -> Array:
    """A grid's column with as many distinct values as before, and with the same ends."""
    values, places = np.unique(time.unstage(staged), return_inverse=True)
    first, last, count = values[0], values[-1], len(values) - 2
    if count < 1:
        return staged
    if time.kind == "date":
        first, last = round(first), round(last)
    widest = (last - first) / (count + 1)
    unit = next((each for each in _UNITS.get(time.kind, ()) if each <= widest), 1.0)
    step = unit * 2.0 ** np.floor(np.log2(widest / unit))
    # Staging has rounded the ends, and no point may come to lie next to one.
    numbers = np.arange(np.floor(first / step + 1e-6) + 1, np.ceil(last / step - 1e-6))
    if len(numbers) < count:
        return staged
    inner = np.sort(numbers[np.argsort(_ranks(numbers))[:count]]) * step
    return time.stage(np.array([first, *inner, last]))[places]


def _ranks(numbers: Array) -> Array:
    digits = np.arange(32)
    return np.asarray((numbers.astype(np.int64)[:, None] >> digits & 1) @ 0.5**digits)
