import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.data.logs.reading import HEADER, T
from vista.config.data import DataConfig
from vista.data.logs import limits
from vista.data.logs.rejects import RowCount, check_file
from vista.errors import VistaError

CLEAN = f"{HEADER},category,price,label\nu1,007,{T},Café,2.5,1\nNA,7,{T + 1},Jazz band,1234.5,0\n"
ROWS = [
    ["u1", "007", T * 10**6, 1, "Café", 2.5],
    ["NA", "7", (T + 1) * 10**6, 0, "Jazz band", 1234.5],
]
FEATURES = {"item_features": ["category", "price"]}
TOP, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def zipped(*contents):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"{number}.csv", content)
    return file.getvalue()


def quoted(separator):
    return "\n".join('"' + line.replace(",", f'"{separator}"') + '"' for line in CLEAN.splitlines())


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "colons": CLEAN.replace(",", "::"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "title": "User report\nExported,2024-01-01\n\n" + CLEAN,
    "padded title": "User,,,,,\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "stray spaces": CLEAN.replace(",", " , "),
    "all quoted": quoted(","),
    "spaces around quotes": quoted(", "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows only": TOP + "\n" + BODY.replace("\n", ",\n"),
    "trailing separator in header only": TOP + ",\n" + BODY,
    "header in words": "User ID,ItemId,TIMESTAMP,Category,Price,Label\n" + BODY,
    "typed header": "USER_ID:TOKEN,item_id:token,timestamp:float,category,price,label\n" + BODY,
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "no-break space": CLEAN.replace(" ", "\xa0"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode(), preset=0),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_saved_another_way_gives_the_same_rows(load, way):
    result = load(SAVED[way], **FEATURES)
    assert [list(row.values()) for row in result.rows] == ROWS
    assert not result.rejects


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Café"), ("gbk", "音乐"), ("cp932", "表")]
)
def test_a_code_page_is_asked_for_and_then_used(load, encoding, word):
    text = f"{HEADER},category\nu,i,{T},{word}\n"
    with pytest.raises(VistaError, match=r"line 2.*data\.encoding"):
        load(text.encode(encoding))
    assert load(text.encode(encoding), encoding=encoding)["feature:category"] == [word]
    assert load(text, encoding=encoding)["feature:category"] == [word]
    assert load(text.encode(encoding), item_features=[])["user_id"] == ["u"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER + "\n", "empty"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (zipped(CLEAN, CLEAN), "archive of 2 files"),
        (b"\xd0\xcf\x11\xe0", "Excel"),
        (bytes(range(1, 256)), "binary"),
        (b"PAR1 and no more", "as Parquet"),
        (f"user_id#item_id#timestamp\nu#i#{T}\n", r"data\.delimiter"),
        (f"u,i,{T}\n{HEADER}\nv,j,{T}\n", "line 1: this looks like a row"),
        (f"{HEADER},UserID\nu,i,{T},v\n", r"data\.user"),
    ],
    ids=range(11),
)
def test_an_unreadable_file_is_refused_with_its_cause(load, content, message):
    with pytest.raises(VistaError, match=message):
        load(content)


def test_an_unusual_delimiter_can_be_set(load):
    assert load(f"user_id#item_id#timestamp\nu,v#i#{T}\n", delimiter="#")["user_id"] == ["u,v"]


@pytest.mark.parametrize("top", ["", "sep=,\n", "who,what,when\n", "Title,,\nwho,what,when\n"])
def test_positions_skip_a_header_but_never_a_first_row(load, top):
    assert load(f"{top}a,x,{T}\nb,y,{T}\n", user=0, item=1, time=2)["user_id"] == ["a", "b"]


def test_columns_without_a_header_can_be_named(load):
    assert load(f"a,x,{T},\nb,y,{T},\n", columns=HEADER.split(","))["item_id"] == ["x", "y"]
    with pytest.raises(VistaError, match=r"data\.columns has 2 names"):
        load(f"a,x,{T}\n", columns=["user_id", "item_id"])


def test_a_stray_quote_costs_one_row_and_not_those_below(load):
    titles = ['"open', '12" vinyl', "plain", '"open again', '"Great" film', '"two\nlines"', '"cut']
    rows = "".join(f"u,i,{T},{title}\n" for title in titles)
    result = load(f"{HEADER},category\n{rows}")
    assert result["feature:category"] == ['12" vinyl', "plain", '"Great" film', "two\nlines"]
    assert result.rejected_lines == [2, 5, 9]
    assert {reject["reason"] for reject in result.rejects} == {"a quote is never closed"}


def test_rejects_keep_their_line_text_and_reason(load):
    good = f"u,i,{T}\n"
    result = load(f"{HEADER}\n\n,i,{T}\n{good}u,i\n{good}u,i,soon\nu,i,\n{good * 2}")
    assert len(result.rows) == 4
    found = [(r["line"], r["text"], r["reason"][:25], r["malformed"]) for r in result.rejects]
    assert found == [
        (3, f",i,{T}", 'no user in column "user_i', False),
        (5, "u,i", "expected 3 fields, found ", True),
        (7, "u,i,soon", 'cannot read "soon" in col', True),
        (8, "u,i,", 'no time in column "timest', True),
    ]


def test_only_a_share_above_the_limit_stops_the_run():
    first = {"file": "a.csv", "line": 12, "reason": "odd"}
    check_file([RowCount(990, 10, 10, first, first)], DataConfig())
    check_file([RowCount()], DataConfig(max_malformed=0))
    with pytest.raises(VistaError, match=r"a\.csv, line 12: odd.*11 of 1,000.*max_malformed"):
        check_file([RowCount(989, 11, 11, first, first)], DataConfig())


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 60)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 131)
    monkeypatch.setattr(limits, "SPLIT_BYTES", 300)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_byte_ranges_keep_every_row_and_true_line_numbers(load, end):
    lines, users, bad = [HEADER + ",note"], [], []
    for number in range(150):
        if number % 13 == 5:
            lines.append("broken")
            bad.append(len(lines))
        users.append(f"é{number}")
        lines += (
            [f'é{number},i,{T},"a', f"x,y,{T},z", 'b"']
            if number % 17 == 0
            else [f"é{number},i,{T},"]
        )
    result = load(end.join(lines))
    assert result.splits > 3
    assert (result["user_id"], result.rejected_lines) == (users, bad)


@pytest.mark.usefixtures("small_blocks")
@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(st.text('ab,;"\n é', max_size=12).map("x{}x".format), min_size=1, max_size=30),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_reads_whatever_the_csv_module_writes(load, items, delimiter, quoting):
    writer = csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([HEADER.split(","), *(["u", item, T] for item in items)])
    result = load(file.getvalue())
    assert (result["item_id"], result.rejects) == (items, [])
