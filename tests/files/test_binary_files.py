import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import rdata
from export_cases import coded, save

from torchgom._messages import InputError
from torchgom.files.formats import read_table

openpyxl = pytest.importorskip("openpyxl")
pyreadstat = pytest.importorskip("pyreadstat")
pytest.importorskip("pyarrow")
pytest.importorskip("python_calamine")

PLAIN = pd.DataFrame({"id": ["007", "012", "103"], "q": [1, 0, 1], "x": [1.234, np.nan, 2.5], "a": ["None", "y", "n"]})
WRITERS = {
    "xlsx": lambda path: PLAIN.to_excel(path, index=False),
    "parquet": PLAIN.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(PLAIN, str(path)),
    "dta": lambda path: PLAIN.to_stata(path, write_index=False),
    "rds": lambda path: rdata.write_rds(path, PLAIN.astype({"id": object, "a": object})),
    "RData": lambda path: rdata.write_rda(path, {"survey": PLAIN.astype({"id": object, "a": object}), "note": "hi"}),
}


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, ending):
    WRITERS[ending](tmp_path / f"data.{ending}")
    pd.testing.assert_frame_equal(read_table(tmp_path / f"data.{ending}"), PLAIN)


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize("lost", [12, 10_000])
def test_a_truncated_file_is_refused(tmp_path, ending, lost):
    path = tmp_path / f"data.{ending}"
    WRITERS[ending](path)
    path.write_bytes(path.read_bytes()[: -lost * (30 if ending == "dta" else 1)])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize(
    ("ending", "module", "extra"),
    [("sav", "pyreadstat", "spss"), ("parquet", "pyarrow", "parquet"), ("xlsx", "python_calamine", "excel")],
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, ending, module, extra):
    WRITERS[ending](tmp_path / f"data.{ending}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'torchgom\[{extra}\]'"):
        read_table(tmp_path / f"data.{ending}")


def test_a_sheet_is_found_past_notes_titles_and_margins(tmp_path):
    rows = [["Wave 1"], [], [None, "id", "x", "y"], [None, 1, 1.234, "1,5"], [], [None, 2, "N/A", "2,25"]]
    frame = read_table(save_workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"id": [1, 2], "x": [1.234, np.nan], "y": [1.5, 2.25]}))


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", pre=[["a", "b"], [1, 2]], post=[["a", "b"], [3, 4]])
    with pytest.raises(InputError, match="'pre', 'post'.*sheet option"):
        read_table(path)
    assert read_table(path, sheet="Post").iloc[0].tolist() == [3, 4]


def test_a_sheet_with_a_far_stray_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD9000"] = "id", "oops"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read_table(tmp_path / "a.xlsx")


@pytest.fixture
def spss(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"q": [2, 1, 9, 8], "scale": [1, 4, 7, 99], "twin": [1, 2, 1, 2]}, dtype=float),
        str(tmp_path / "a.sav"),
        column_labels={"q": "How often?"},
        variable_value_labels={
            "q": {2: "always", 1: "never", 3: "unused", 8: "unsure", 9: "refused"},
            "scale": {1: "left", 7: "right", 99: "none given"},
            "twin": {1: "other", 2: "other"},
        },
        missing_ranges={"q": [9]},
    )
    return tmp_path / "a.sav"


def test_value_labels_become_categories_in_code_order(spss):
    frame = read_table(spss)
    assert frame["q"].cat.categories.tolist() == ["never", "always", "unused", "unsure"]
    assert frame["q"].cat.codes.tolist() == [1, 0, -1, 3]
    assert frame["scale"].tolist() == [1, 4, 7, 99]
    assert frame["twin"].cat.categories.tolist() == ["other (1)", "other (2)"]


def test_stata_labels_become_categories(tmp_path):
    answers = pd.Categorical(["low", None, "high"], ["low", "high"])
    pd.DataFrame({"q": answers}).to_stata(tmp_path / "a.dta", write_index=False)
    assert read_table(tmp_path / "a.dta")["q"].cat.codes.tolist() == [0, -1, 1]


def test_r_factors_row_names_and_matrices_are_read(tmp_path):
    frame = pd.DataFrame(
        {"f": pd.Categorical(["lo", None], pd.Index(["lo", "hi"], dtype=object)), "n": pd.array([1, None], "Int32")},
        index=pd.Index(["ann", "bob"], dtype=object),
    )
    rdata.write_rda(tmp_path / "a.rda", {"frame": frame, "matrix": np.array([[1.0, 0, 1], [0, np.nan, 1]])})
    with pytest.raises(InputError, match="'frame', 'matrix'"):
        read_table(tmp_path / "a.rda")
    read = read_table(tmp_path / "a.rda", sheet="frame")
    assert (read.index.tolist(), read["f"].cat.categories.tolist()) == (["ann", "bob"], ["lo", "hi"])
    assert read.loc["bob"].isna().all()
    assert read_table(tmp_path / "a.rda", sheet="matrix").loc[0].to_dict() == {"V1": 1, "V2": 0, "V3": 1}


def test_parquet_keeps_long_ids_beside_gaps_and_reads_decimals(tmp_path):
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None], "Int64"), "x": [Decimal("1.5"), Decimal("2.5")]})
    frame.to_parquet(tmp_path / "a.parquet")
    read = read_table(tmp_path / "a.parquet")
    assert (read["id"][0], read["x"].tolist()) == (str(2**60 + 1), [1.5, 2.5])


@pytest.mark.parametrize("ending", ["xls", "ods", "zsav", "por", "xpt"])
def test_the_rarer_formats_are_read_and_refused_when_cut_short(tmp_path, ending):
    path = save(tmp_path / f"a.{ending}", coded(20))
    pd.testing.assert_frame_equal(read_table(path).rename(columns=str.lower), coded(20))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def test_an_ods_file_needs_no_mimetype_entry(tmp_path):
    with zipfile.ZipFile(save(tmp_path / "a.ods", coded(5))) as whole, zipfile.ZipFile(tmp_path / "b.ods", "w") as part:
        for name in set(whole.namelist()) - {"mimetype"}:
            part.writestr(name, whole.read(name))
    pd.testing.assert_frame_equal(read_table(tmp_path / "b.ods"), coded(5))


@pytest.mark.parametrize(("ending", "format_"), [("sav", "DATE11"), ("dta", "%td"), ("xpt", "DATE9")])
@pytest.mark.parametrize("far", [1e13, -1e13, 1e30])
def test_an_absurd_date_spoils_no_other_column(tmp_path, ending, format_, far):
    frame = pd.DataFrame({"q": [1, 2], "seen": [0, far], "born": [0.0, 0]})
    read = read_table(save(tmp_path / f"a.{ending}", frame, variable_format={"seen": format_, "born": format_}))
    assert (read["q"].tolist(), read["born"][0].year) == ([1, 2], 1582 if ending == "sav" else 1960)
