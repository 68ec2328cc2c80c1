import bz2
import codecs
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from torchgom._messages import GoMWarning, InputError
from torchgom.files import size_limits
from torchgom.files.formats import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "id,answer,q2,score\n007,None,1,1.5\n012,Zoë,,-0.25\n103,yes,0,2000.75\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "012", "103"],
        "answer": ["None", "Zoë", "yes"],
        "q2": [1, np.nan, 0],
        "score": [1.5, -0.25, 2000.75],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


SAVED_AS = {
    "clean": CLEAN,
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "semicolons": SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("2000", "2.000"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in LINES),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + "  \n",
    "blank rows": CLEAN.replace("\n", "\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": LINES[0] + "\n" + ",\n".join(LINES[1:]) + ",",
    "title": "Wave 1\n\n" + CLEAN,
    "padded title": "Wave 1,,,\n,,,\n" + CLEAN,
    "title with a comma": "Wave 1, spring\n" + SEMICOLONS,
    "write.csv": "\n".join(f'"{number or ""}",{line}' for number, line in enumerate(LINES)),
    "write.table": "\n".join(f"{number},{line}" if number else line for number, line in enumerate(LINES)).replace(
        ",", "\t"
    ),
    **{f"missing as {mark}": CLEAN.replace(",,", f",{mark},") for mark in ["NA", "N/A", ".", "?", " NA ", "#N/A"]},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]), EXPECTED)


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(GoMWarning, match="cp1252.*Zoë"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("id,a\n1,Никогда\n".encode("cp1251"), "encoding", "cp1251", [1, "Никогда"]),
        ("id;a\n1;1.234\n", "decimal", ",", [1, 1234]),
        ('id,a\n1,"1,234"\n', "decimal", ",", [1, 1.234]),
        ("a;b,c\nx;y,z\n", "sep", ";", ["x", "y,z"]),
        ("1,0,1\n0,1,1\n", "header_row", 0, [1, 0, 1]),
        ("yes,no,yes\nno,no,yes\n", "header_row", 0, ["yes", "no", "yes"]),
        ("Title\n2019,2021\n1,0\n", "header_row", 2, [1, 0]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, value, expected):
    with pytest.raises(InputError, match=f"{option} option"):
        read(content)
    assert read(content, **{option: value}).iloc[0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "Line 3 .* 2 cell"),
        ("a,b,c\n1,2,3\n4,5,6,7\n7,8,9\n", "Line 3 .* 4 cell"),
        ("a,b\n1,2,5\n2,3,5\n", "Line 2 .* 3 cell"),
        ("a,b,c\n" + "1,2,3\n" * 1500 + "4,5", "Line 1,502 .* cut short"),
        ("a,b,c\n" + '1,"x,y",3\n' * 1500 + '4,"x,y"\n1,x,3\n', "Line 1,502 .* 2 cell"),
        ("a,b,c\n" + "1,2,3\n" * 1500 + "4,5,6,7\n", "Line 1,502 .* 4 cell"),
        ('a,b,c\n1,"x,3\n2,"y,4\n3,z,5\n', "Line 2 .* quote"),
        ('a,b\n1,x\n2,"y', "quote"),
        ("a,b\n1,2\na,b\n3,4\n", "repeats the header"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (bz2.compress(CLEAN.encode())[:-12], "cut short"),
        (lzma.compress(CLEAN.encode())[:-12], "cut short"),
        (b"a,b\n1,2\n\0\0\0\0", "zero bytes"),
        ("a,b\n1,José\n".encode() + "2,Zoë\n".encode("cp1252"), "line 3 is not"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_damaged_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "n_rows"),
    [
        ("a,b\nyears,kg\n1,2\n3,4\n5,6\n", "Row 2 .* further headings", 3),
        ("id,a,b\n7,absent,absent\n1,1,2\n2,3,4\n", "Row 2 .* read as a subject.*skip_rows", 3),
        ("id,b\n1,2\n2,4\nTotal,6\n", "starts with 'Total'", 3),
        ("a,b\n1,0\n1,0\n,\n", "1 empty row", 2),
        ("Exported,today,,,\na,b,c,d,e\n1,2,3,4,5\n", "Line 2 .* header", 1),
    ],
)
def test_a_doubtful_row_is_reported(read, content, message, n_rows):
    with pytest.warns(GoMWarning, match=message):
        assert len(read(content)) == n_rows


def test_without_ids_an_empty_row_among_the_others_is_a_subject(read):
    assert read("a,b\n1,0\n,\n1,0\nNA,NA\n")["a"].isna().tolist() == [False, True, False, True]


def test_row_names_become_the_index(read):
    frame = read('"","a"\n"ann",1\n"bob",0\n')
    assert (frame.index.tolist(), frame.columns.tolist()) == (["ann", "bob"], ["a"])


def test_ids_keep_their_zeros_and_digits_however_late_they_come(read):
    ids = [f"{number:04}" for number in range(2500, 0, -1)]
    frame = read("id,long\n" + "".join(f"{id_},1234567890123456{id_}\n" for id_ in ids))
    assert frame["id"].tolist() == ids
    assert frame["long"].iloc[0] == "12345678901234562500"


def test_cells_beyond_the_first_rows_are_read_like_the_first(read):
    frame = read("a;b;c\n" + "1;1;1\n" * 1500 + "2,5;NA ;refused\n")
    assert frame["a"].iloc[-2:].tolist() == [1, 2.5]
    assert frame["b"].sum() == 1500
    assert set(frame["c"]) == {"1", "refused"}


def test_a_long_file_keeps_text_that_starts_after_many_gaps(read):
    names = ",".join(f"q{number}" for number in range(600))
    frame = read(f"{names}\n" + ("yes" + ",1" * 599 + "\n") * 5 + (",1" * 599 + "\n") * 2500 + " no " + ",1" * 599)
    assert frame["q0"].dropna().tolist() == ["yes"] * 5 + ["no"]


def test_truth_values_and_line_breaks_in_cells_are_kept(read):
    frame = read('a,b,c\nTRUE,true,"x\ny"\nFALSE,,z\n')
    assert frame["a"].tolist() == [True, False]
    assert frame["b"].isna().tolist() == [False, True]
    assert frame["c"].tolist() == ["x\ny", "z"]


def test_files_past_the_limits_are_refused(read, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_COLUMNS", 3)
    monkeypatch.setattr(size_limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="4 columns; the limit"):
        read(CLEAN)
    with pytest.raises(InputError, match="unpacks to more"):
        read(gzip.compress(b"1,2\n" * 1000), "data.csv.gz")


@pytest.mark.parametrize("option", [{"sep": ";;"}, {"decimal": "x"}, {"encoding": "klingon"}, {"header_row": 99}])
def test_an_impossible_option_is_named(read, option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} "):
        read(CLEAN, **option)


def test_a_wrong_path_offers_the_nearest_file(read, tmp_path):
    read(CLEAN, "students.csv")
    with pytest.raises(InputError, match="no file .*'students.csv'"):
        read_table(tmp_path / "student.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_full_width_digits_are_numbers(tmp_path):
    (tmp_path / "wide.csv").write_text("a,b\n２,－１．５\n10,3\n", encoding="utf-8")
    assert read_table(tmp_path / "wide.csv").to_numpy().tolist() == [[2, -1.5], [10, 3]]


def test_a_zip_archive_is_read_if_it_holds_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("Survey.csv", CLEAN)
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.zip"), EXPECTED)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("Other.csv", CLEAN)
    with pytest.raises(InputError, match="'Survey.csv', 'Other.csv'.*Unpack"):
        read_table(tmp_path / "a.zip")
