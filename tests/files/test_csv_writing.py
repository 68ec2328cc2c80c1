import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchgom.files.csv_writing import write_csv
from torchgom.files.formats import read_table

AT_RISK = ["=1+1", "+49", "-x", "@home", "\t=1", "007", "123456789012", "1-2", "3/4", "2024-01-05", "SEPT2", "1-Mar"]
AT_RISK += ["12:30", "1E5", "1.50", "50%", "TRUE", "NA", "?", " padded ", "'007", "1,5"]


def labelled(labels):
    return pd.DataFrame({"p": 0.5}, index=pd.Index(labels, name="id"))


def test_text_that_a_spreadsheet_would_change_is_guarded_and_reads_back(tmp_path):
    write_csv(labelled(AT_RISK).rename(columns={"p": "=p"}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["id", "'=p"]
    assert [row[0] for row in rows] == ["'" + label for label in AT_RISK]
    assert read_table(tmp_path / "a.csv").to_dict("list") == {"id": AT_RISK, "=p": [0.5] * len(AT_RISK)}


def test_ordinary_labels_are_written_plainly(tmp_path):
    labels = ["17", "-1", "S001", "m031", "None", "1 Extremely well", "'tis", "a, b", "May", "José"]
    write_csv(labelled(labels), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv", keep_default_na=False)["id"].tolist() == labels


@settings(max_examples=100)
@given(st.lists(st.text("'\"=-+.,;\t\n 019eENA", min_size=1, max_size=5), min_size=1, max_size=5))
def test_any_labels_read_back_unchanged(tmp_path_factory, labels):
    path = tmp_path_factory.getbasetemp() / "labels.csv"
    write_csv(labelled([*labels, "text"]), path)
    assert read_table(path)["id"].tolist() == [*labels, "text"]


def test_long_whole_ids_keep_every_digit(tmp_path):
    write_csv(labelled([2**60 + 1, 5]), tmp_path / "a.csv")
    assert read_table(tmp_path / "a.csv")["id"].tolist() == [str(2**60 + 1), "5"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_and_gaps_read_back_exactly(tmp_path, dtype):
    values = (np.random.default_rng(0).normal(size=(50, 2)) * [1e-7, 1]).astype(dtype)
    values[3, 1] = np.nan
    write_csv(pd.DataFrame(values, columns=["a", "b"]), tmp_path / "a.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv").to_numpy(dtype), values)


def test_each_index_level_is_a_column_and_the_header_can_be_left_out(tmp_path):
    frame = pd.DataFrame({"item": ["q1", "q2"], "level": [-1, "no"], "p": [0.25, 1.0]}).set_index(["item", "level"])
    write_csv(frame, tmp_path / "a.csv", header=False)
    assert (tmp_path / "a.csv").read_text() == "q1,-1,0.25\nq2,no,1.0\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(UnicodeError):
        write_csv(labelled(pd.Index(["\ud800"], dtype=object)), tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
