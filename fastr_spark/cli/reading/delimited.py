"""CSV and its relatives, to rows of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from fastr_spark.cli.reading.options import ReadOptions, clean_name, fold
from fastr_spark.errors import DataError
from fastr_spark.log import logger

_DELIMITERS = (",", "\t", ";", "|", "::")
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: tuple[str, ...]
    """The names as the file, or --columns, gives them."""
    rows_before_data: int

    @property
    def names(self) -> list[str]:
        """One for each column, with blank and repeated ones made distinct."""
        counts: Counter[str] = Counter()
        names = []
        for number, name in enumerate(self.header, 1):
            counts[fold(name)] += 1
            names.append(
                name if name and counts[fold(name)] == 1 else f"{name or 'column'}_{number}"
            )
        return names


def _rows(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the number of its last line."""
    lines = (line.lstrip("\ufeff").rstrip("\x1a") for line in lines)
    if len(delimiter) > 1:
        yield from enumerate((line.rstrip("\r\n").split(delimiter) for line in lines), 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {reader.line_num} is not valid CSV ({error}). Check its quotes."
            ) from error


def find_layout(sample: str, options: ReadOptions) -> Layout:
    """The header is the first row that names the most of the model's columns."""
    needed, best = set(map(fold, options.uses)), None
    for delimiter in (options.delimiter,) if options.delimiter else _DELIMITERS:
        rows = _rows(io.StringIO(sample, newline=""), delimiter, strict=False)
        for number, (_, cells) in enumerate(islice(rows, _MOST_TITLE_ROWS)):
            names = [clean_name(cell) for cell in cells]
            while names and not names[-1] and not options.columns:
                names.pop()
            if not any(names):
                continue
            if options.columns:
                # A header that --columns repeats is not a row of data.
                repeated = list(map(fold, names)) == list(map(fold, options.columns))
                score = (int(len(names) == len(options.columns)), -number, len(names))
                layout = Layout(delimiter, options.columns, number + repeated)
            else:
                found = len(needed & set(map(fold, names)))
                score = (
                    found,
                    (len(names) > 1 and -number - 1) or -_MOST_TITLE_ROWS - 1,
                    len(names),
                )
                layout = Layout(delimiter, tuple(names), number + 1)
            if best is None or score > best[0]:
                best = score, layout
    if best is None:
        raise DataError("The file is empty.")
    layout, counts = best[1], Counter(map(fold, best[1].header))
    if needed and not needed & set(counts) and not options.columns:
        raise DataError(
            f"No row names the columns {sorted(options.uses)}; the first reads "
            f"{list(layout.header[:8])}. If the file has no header, name its columns with "
            "--columns. --delimiter sets the separator."
        )
    for name in sorted(needed):
        if counts[name] > 1:
            raise DataError(
                f"The header names the column {name!r} {counts[name]} times. Rename one."
            )
    return layout


def records(lines: Iterable[str], layout: Layout) -> Iterator[dict[str, str | None]]:
    names, width, repeats = layout.names, len(layout.header), 0
    header, first_cell = list(layout.header), ""
    for line, cells in islice(
        _rows(lines, layout.delimiter, strict=True), layout.rows_before_data, None
    ):
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            continue
        if cells[:width] == header:
            repeats += 1
        elif len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} fields where the header has {width}: "
                f"{layout.delimiter.join(cells)[:120]!r}. Mend or remove it; a value that holds "
                f"{layout.delimiter!r} needs quotes."
            )
        else:
            first_cell = cells[0]
            yield dict(zip(names, cells, strict=False))
    if re.fullmatch(r"(?i)(grand )?(totals?|sum):?", first_cell):
        logger.warning(
            "The last row starts with %r. It is read as data; remove it if it is a sum.", first_cell
        )
    if repeats:
        logger.warning("Skipped %d rows that repeat the header.", repeats)
