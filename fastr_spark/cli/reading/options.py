"""What the user says about a file, and what the model needs from it."""

import unicodedata
from dataclasses import dataclass, field

MISSING = (
    "",
    "NA",
    "N/A",
    "#N/A",
    "<NA>",
    "NaN",
    "null",
    "None",
    "nil",
    "\\N",
    "-",
    "--",
    ".",
    "?",
)
TYPES = ("text", "integer", "number", "boolean", "date", "timestamp")


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = MISSING
    version: int | None = None
    types: dict[str, str] = field(default_factory=dict)
    uses: dict[str, str] = field(default_factory=dict)
    """The model's columns. Each is one of `TYPES`, or `amount` (a number or boolean), `axis`
    (those or a time), `time`, `key`, or `term` (anything, but not a mixture)."""

    def use_of(self, name: str) -> str | None:
        wanted = {fold(column): use for column, use in (self.uses | self.types).items()}
        return wanted.get(fold(name))


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.replace("\ufeff", "").replace("\u200b", "").strip())


def fold(name: str) -> str:
    return clean_name(name).lower()
