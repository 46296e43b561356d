"""Bytes to characters: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from fastr_spark.errors import DataError
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location

SAMPLE_BYTES = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_bytes(file: Location) -> Iterator[Any]:
    with file.open() as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        try:
            yield gzip.GzipFile(fileobj=stream) if zipped else stream
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise DataError(f"{file} is a damaged or truncated gzip file: {error}.") from error


def head(file: Location) -> bytes:
    with open_bytes(file) as stream:
        return bytes(stream.read(SAMPLE_BYTES))


def marked_encoding(start: bytes) -> str | None:
    """What a file's first bytes give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def find_encoding(file: Location, given: str | None) -> str:
    """Reads the whole file if it has to."""
    if given:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise DataError(
                f"--encoding {given} is not a known encoding; try utf-8 or cp1252."
            ) from None
    if marked := marked_encoding(head(file)):
        return marked
    decoder, good, bad = codecs.getincrementaldecoder("utf-8")("replace"), 0, 0
    with open_bytes(file) as stream:
        while block := stream.read(1 << 20):
            characters = decoder.decode(block)
            broken = characters.count("\ufffd") - block.count("\ufffd".encode())
            good += len(characters) - len(characters.encode("ascii", "ignore")) - broken
            bad += broken
    if not bad + len(decoder.decode(b"", final=True)):
        return "utf-8"
    # A code page's bytes seldom happen to be valid UTF-8.
    if good > bad / 10:
        raise DataError(
            f"{file} is only partly UTF-8. Save it in one encoding, or name it with --encoding."
        )
    logger.warning(
        "%s is not UTF-8, so it is read as Windows-1252. If its accents come out wrong, name the "
        "code page with --encoding.",
        file,
    )
    return "cp1252"


@contextmanager
def open_text(file: Location, encoding: str) -> Iterator[IO[str]]:
    with open_bytes(file) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding, newline="")
        except UnicodeError as error:
            raise DataError(
                f"{file} is not {encoding} text ({error}). Name its encoding with --encoding."
            ) from error
