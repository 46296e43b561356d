"""Files as people save them."""

import gzip
import json
from datetime import date
from functools import partial

import pytest

from fastr_spark import FaStRError, switches
from fastr_spark.cli import reading
from fastr_spark.cli.reading.options import ReadOptions
from fastr_spark.cli.reading.text_files import TextReader
from fastr_spark.storage.locations import Location

USES = {"shop": "key", "day": "axis", "sales": "amount"}
ROWS = [
    ("007", date(2024, 1, 2), 1234.5),
    ("7", date(2024, 1, 25), None),
    ("Zürich", date(2024, 3, 4), -0.25),
]
CLEAN = "shop,day,sales\n007,2024-01-02,1234.5\n7,2024-01-25,\nZürich,2024-03-04,-0.25\n"
LINES = "".join(
    json.dumps({"shop": s, "day": str(d), "sales": v}, ensure_ascii=False) + "\n"
    for s, d, v in ROWS
)


def dated(*spellings):
    text = CLEAN
    for (_, day, _), spelling in zip(ROWS, spellings, strict=True):
        text = text.replace(str(day), spelling)
    return text


VARIANTS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "NA and blank rows": CLEAN.replace("25,\n", "25,#N/A\n\n,,\n").encode(),
    "title and padding": ("Sales, by shop\n\n" + CLEAN.replace("shop,day", " Shop , day")).encode(),
    "day first": dated("2/1/2024", "25/1/2024", "4/3/2024").encode(),
    "month first": dated("01/02/24", "01/25/24", "03/04/24").encode(),
    "dots": dated("02.01.2024", "25.01.2024", "04.03.2024").encode(),
    "month names": dated('"Jan 2, 2024"', '"January 25, 2024"', '"Mar 4, 2024"').encode(),
    "json lines": LINES.encode(),
    "json, gzip and utf-16": gzip.compress(LINES.encode("utf-16")),
}


@pytest.fixture
def read(spark, tmp_path):
    scratch = partial(Location.of, tmp_path)

    def rows(content, name="rows.txt", uses=USES, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        found = reading.read_input(
            spark, str(tmp_path / name), ReadOptions(uses=uses, **options), scratch
        )
        return [tuple(row) for row in found.rows.select(*uses).collect()]

    return rows


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_a_variant_reads_as_the_clean_file(read, variant):
    assert read(VARIANTS[variant]) == ROWS


@pytest.mark.slow
@pytest.mark.parametrize(
    "variant", ["clean", "decimal commas", "json lines", "code page", "title and padding"]
)
def test_a_large_file_is_read_in_parallel_if_it_is_clean(read, monkeypatch, variant):
    monkeypatch.setattr(switches, "PARALLEL_TEXT_BYTES", 0)
    if variant in ("clean", "decimal commas", "json lines"):
        monkeypatch.setattr(TextReader, "through_driver", None)
    assert read(VARIANTS[variant]) == ROWS


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "8,2024-05-05\n", "Line 5 has 2 fields"),
        (LINES + '{"shop": \n', "Line 4 is not valid JSON"),
    ],
)
def test_a_broken_row_is_located(read, monkeypatch, content, message, parallel):
    monkeypatch.setattr(switches, "PARALLEL_TEXT_BYTES", 0 if parallel else 1 << 20)
    with pytest.raises(FaStRError, match=message):
        read(content)


def test_movielens_files_take_their_names_from_a_flag(read):
    content, uses = (
        "1::122::5::838985046\n1::185::4.5::838983525\n",
        {"item": "key", "rating": "amount"},
    )
    assert read(content, "ratings.dat", uses, columns=("user", "item", "rating", "ts")) == [
        (122, 5),
        (185, 4.5),
    ]
    with pytest.raises(FaStRError, match="--columns"):
        read(content, "ratings.dat", uses)


@pytest.mark.parametrize(
    ("content", "flag", "options", "value"),
    [
        ("v\n01/02/2024\n03/04/2024\n", "--date-order", {"date_order": "dmy"}, date(2024, 2, 1)),
        ("v;w\n1.234;a\n5;b\n", "--decimal", {"decimal": ","}, 1234),
        ("v\n01067\n10115\n", "--types v=text", {"types": {"v": "text"}}, "01067"),
        ("v\n$1.50\n$2\n", "--types v=text", {"types": {"v": "text"}}, "$1.50"),
        (b"v\n\xe9\n\xc3\xa9\n", "--encoding", {"encoding": "cp1252"}, "é"),
        ("v\n1\n2\n3\nunknown\n", "'unknown'.*--na-values", {"missing": ("unknown",)}, 1),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, flag, options, value):
    with pytest.raises(FaStRError, match=flag):
        read(content, uses={"v": "term"})
    assert read(content, uses={"v": "term"}, **options)[0] == (value,)


def test_ids_that_pandas_wrote_as_floats_are_integers(read):
    assert read("id,y\n1.0,1\n,2\n", uses={"id": "key"}) == [(1,), (None,)]


def test_an_unused_column_never_sets_the_decimal_mark(read):
    assert read('y,note\n1.234,"1,2"\n', uses={"y": "amount"}) == [(1.234,)]


def test_a_total_row_and_hidden_characters_get_warnings(read, caplog):
    assert len(read("id,y\nNew\u00a0York,1\nTotal,1\n", uses={"id": "key"})) == 2
    assert "'Total'" in caplog.text and "hidden characters" in caplog.text


def test_long_ids_keep_every_digit(read):
    assert read(f"id,y\n{2**53 + 1},1\n,2\n", uses={"id": "key"}) == [(2**53 + 1,), (None,)]


@pytest.mark.parametrize("format", ["parquet", "orc"])
def test_binary_formats_are_recognised(spark, ratings_frame, tmp_path, format):
    ratings_frame.write.format(format).save(str(tmp_path / "rows"))
    found = reading.read_input(spark, str(tmp_path / "rows"), ReadOptions(), scratch=None)
    assert found.rows.collect() == ratings_frame.collect()
