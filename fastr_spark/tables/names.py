"""Names and text on their way into SQL."""

import re

from fastr_spark.errors import FaStRError

_PART = r"(?:\w+|`(?:[^`]|``)+`)"

FITS, FACTOR_CURVES, ELASTICITIES = "fits", "factor_curves", "elasticities"
EFFECTS_TABLES = (
    *("terms", "coefficients", "levels", "curves"),
    *("curve_summary", "factors", "history", FACTOR_CURVES, ELASTICITIES, FITS),
)
"""In the order in which they are written."""
USUAL_TABLES = tuple(name for name in EFFECTS_TABLES if name not in (FACTOR_CURVES, ELASTICITIES))
"""Those that are written unless others are named."""


def is_table_name(text: str) -> bool:
    """Whether the text has the form of `name`, `db.name` or `catalog.db.name`."""
    return re.fullmatch(rf"{_PART}(?:\.{_PART}){{0,2}}", text) is not None


def name_parts(name: str) -> list[str]:
    """The parts of a dotted name, without their backticks."""
    parts = re.findall(_PART, name)
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in parts]


def quoted(*parts: str) -> str:
    """A dotted name that SQL takes for a name, whatever its parts hold."""
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def quoted_table(name: str, suffix: str = "") -> str:
    """A user's table name, checked and quoted. `suffix` is added to its last part."""
    if not is_table_name(name):
        raise FaStRError(
            f"{name!r} is not a table name such as db.sales. Backticks quote an unusual part."
        )
    *namespace, last = name_parts(name)
    return quoted(*namespace, last + suffix)


def shown(name: str) -> str:
    """A quoted name as a person would write it."""
    parts = name_parts(name)
    return ".".join(part if re.fullmatch(r"\w+", part) else quoted(part) for part in parts)


def literal(text: str) -> str:
    """Text as an SQL string."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"
