"""Give columns of text their types. A type is only taken if every value of the column has it."""

from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.cli.reading.options import MISSING, ReadOptions
from fastr_spark.cli.reading.spellings import SPELLINGS, Spelling
from fastr_spark.errors import DataError
from fastr_spark.log import logger

_SAMPLE_ROWS = 2000
_EVERYTHING = ("integer", "number", "boolean", "date", "timestamp")
_TYPES_FOR = {
    "text": (),
    "number": ("number",),
    "amount": ("integer", "number", "boolean"),
    "time": ("date", "timestamp"),
    "key": ("integer", "boolean", "date", "timestamp"),
    "axis": _EVERYTHING,
    "term": _EVERYTHING,
    None: _EVERYTHING,
}
_LIKE_AN_ID = r"^(0\d+|\d{17,})$"
_WITH_A_UNIT = r"^(\p{Sc} ?[-+]?[\d.,]+|[-+]?[\d.,]+ ?[%\p{Sc}]|[-+]?\d*[.,]\d+ ?\p{L}{1,4})$"
_HIDDEN_CHARACTERS = r"[\p{C}\u00a0]|^\s|\s$"
_MAY_STAY_TEXT = ("text", "key", "term", None)
# Plain words that are as likely to be a real level as a missing one.
_ALSO_WORDS = ("none", "nil", "-", "--", ".", "?")


@dataclass
class _Column:
    name: str
    use: str | None
    raw: Column
    value: Column
    """Trimmed, and null where missing."""
    candidates: list[Spelling]
    literal: bool
    present: int = 0
    blanked: int = 0
    like_ids: bool = False
    with_units: int = 0
    odd: str | None = None
    """A value with a character that does not show."""
    failures: dict[Spelling, tuple[int, str]] = field(default_factory=dict)
    differs: str | None = None
    """A value that the first two candidates read differently."""

    @property
    def fitting(self) -> list[Spelling]:
        return [each for each in self.candidates if not self.failures[each][0]]


def with_types(
    frame: DataFrame, names: list[str], options: ReadOptions, semicolons: bool, literal: set[str]
) -> DataFrame:
    """`frame` has a string column for each name. Text in `literal` columns was quoted in JSON."""
    columns = []
    for own, name in zip(frame.columns, names, strict=True):
        use = options.use_of(name)
        use = "text" if use == "key" and name in literal else use
        trimmed = F.regexp_replace(F.col(own), r"^[\s\u00a0]+|[\s\u00a0]+$", "")
        value = F.when(
            ~F.lower(trimmed).isin([each.lower() for each in ("", *options.missing)]), trimmed
        )
        columns.append(
            _Column(name, use, F.col(own), value, _candidates(use, options), name in literal)
        )
    _narrow(frame, columns)
    _count(frame, columns)
    voters = [each for each in columns if each.use and _types(each.fitting[:2]) == ["number"]]
    points = {each.fitting[0].style for each in voters} if voters or semicolons else {"."}
    point = points.pop() if len(points) == 1 and (semicolons or "." in points) else None
    typed = [_typed(each, point, options).alias(each.name) for each in columns]
    return frame.select(*typed)


def _types(spellings: list[Spelling]) -> list[str]:
    return [each.type for each in spellings if each.type == spellings[0].type]


def _candidates(use: str | None, options: ReadOptions) -> list[Spelling]:
    barred = {".", ","} - {options.decimal} if options.decimal else set()
    barred |= {"ymd", "dmy", "mdy"} - {"ymd", options.date_order} if options.date_order else set()
    barred |= set() if use in ("date", "timestamp", "time") else {"compact"}
    barred |= set() if use in ("amount", "boolean") else {"yes"}
    barred |= set() if use in ("key", "integer") else {"float"}
    types = _TYPES_FOR.get(use, (use,))
    return [each for each in SPELLINGS if each.type in types and each.style not in barred]


def _narrow(frame: DataFrame, columns: list[_Column]) -> None:
    """Drop the spellings that fit under half of a sample, so that the full pass tries few."""
    values = frame.limit(_SAMPLE_ROWS).select(F.posexplode(F.array(*(c.value for c in columns))))
    counts = [F.count(each.parse(F.col("col"))) for each in SPELLINGS]
    for position, present, *parsed in values.groupBy("pos").agg(F.count("col"), *counts).collect():
        fits, each = dict(zip(SPELLINGS, parsed, strict=True)), columns[position]
        likely = [spelling for spelling in each.candidates if 2 * fits[spelling] >= present]
        if not likely and each.use not in _MAY_STAY_TEXT:
            likely = [max(each.candidates, key=fits.__getitem__)]
        each.candidates = likely


def _count(frame: DataFrame, columns: list[_Column]) -> None:
    sums = []
    for each in columns:
        parsed = {spelling: spelling.parse(each.value) for spelling in each.candidates}
        failed = [F.when(value.isNull(), each.value) for value in parsed.values()]
        rivals = [(a, b) for a in parsed for b in parsed if a.type == b.type and a.style < b.style]
        differs = F.coalesce(
            *(F.when(parsed[a] != parsed[b], each.value) for a, b in rivals),
            F.lit(None).cast("string"),
        )
        shown = each.raw if each.literal else each.value
        sums.append(
            F.struct(
                F.count(each.value),
                F.count(
                    F.when(
                        each.value.isNull() & ~F.lower(F.trim(each.raw)).isin("", *_ALSO_WORDS), 1
                    )
                ),
                F.count(F.when(each.value.rlike(_LIKE_AN_ID), 1)),
                F.count(F.when(each.value.rlike(_WITH_A_UNIT), 1)),
                F.min(F.when(shown.rlike(_HIDDEN_CHARACTERS), shown)),
                F.min(differs),
                *(F.struct(F.count(text), F.min(text)) for text in failed),
            )
        )
    for each, (present, blanked, ids, units, odd, differs, *failures) in zip(
        columns, frame.agg(*sums).collect()[0], strict=True
    ):
        each.present, each.blanked, each.differs = present, blanked, differs
        each.like_ids, each.with_units, each.odd = ids > 0, units, odd
        each.failures = {
            s: tuple(found) for s, found in zip(each.candidates, failures, strict=True)
        }


def _typed(column: _Column, point: str | None, options: ReadOptions) -> Column:
    fitting = column.fitting
    best = fitting[: len(_types(fitting))]
    if not column.present and column.use in (None, "term", "key"):
        best = []
    if column.like_ids and column.use in (None, "term") and _types(best)[:1] == ["number"]:
        if column.use:
            raise DataError(
                f"Column {column.name!r} has leading zeros or very many digits, as codes do. "
                f"Say what it is: --types {column.name}=text or --types {column.name}=number."
            )
        best = []
    if len(best) > 1 and column.differs is not None:
        # Between commas, 1.234 is a plain decimal; 1,234 could be either.
        settled = point == "," or (
            point == "." and ("," not in column.differs or column.use is None)
        )
        if best[0].type == "number" and settled:
            best = [each for each in best if each.style == point]
        elif column.use is None:
            best = []
        elif best[0].type == "number":
            raise DataError(
                f"In column {column.name!r}, {column.differs!r} could have a decimal mark or a "
                "thousands separator. Say which mark is the decimal one: --decimal . or --decimal ,"
            )
        else:
            raise DataError(
                f"In column {column.name!r}, {column.differs!r} could be day-first or month-first. "
                "Say which: --date-order dmy or --date-order mdy."
            )
    if best:
        return best[0].parse(column.value)
    if not best and column.present and column.candidates and column.use not in ("key", None):
        nearest = min(column.candidates, key=lambda each: column.failures[each][0])
        count, example = column.failures[nearest]
        kind = "number" if nearest.type == "integer" else nearest.type
        raise DataError(
            f"Column {column.name!r} has {count:,} of {column.present:,} values that are "
            f"not a {kind} like the rest, such as {example!r}. Mend them, or see --na-values, "
            "--decimal, --date-order and --types."
        )
    if column.use == "term" and 2 * column.with_units > column.present:
        raise DataError(
            f"Column {column.name!r} holds numbers with a unit or currency sign. Remove those, or "
            f"take the values as categories with --types {column.name}=text."
        )
    if column.use and column.odd:
        logger.warning(
            "Column %r has values with hidden characters, such as %r. Each is a level of its own.",
            column.name,
            column.odd,
        )
    if column.literal or column.use is None:
        return column.raw
    if column.blanked:
        logger.warning(
            "Column %r has %s cells such as NA or null, which count as missing. If they are real "
            "levels, list the missing spellings with --na-values.",
            column.name,
            f"{column.blanked:,}",
        )
    if options.missing is MISSING:
        return F.when(F.lower(F.trim(column.raw)).isin(*_ALSO_WORDS), F.trim(column.raw)).otherwise(
            column.value
        )
    return column.value
