"""Further headings under the column names."""

import json

import pandas as pd
import pytest
from export_cases import ITEMS, TEXT_FORMATS, TYPED_FORMATS, coded, fitted, notes_from, rows_of, save, save_rows, worded

import torchgom
from torchgom import GoMWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")

QUESTIONS = ["Response ID", *(f"How far do you agree,\non the whole, with {name}?" for name in ITEMS), "Your age"]
IMPORT_IDS = [json.dumps({"ImportId": f"QID{number}"}) for number in range(10)]
HEADINGS = {
    "qualtrics": [QUESTIONS, IMPORT_IDS],
    "qualtrics with two rows": [QUESTIONS],
    "surveymonkey": [["", *["Response"] * 8, "Open-Ended Response"]],
    "one unit": [[""] * 9 + ["years"]],
    "texts and units": [QUESTIONS, ["-", *["1-4"] * 8, "years"]],
}


def with_headings(frame, headings):
    names, *rows = rows_of(frame)
    return [names, *headings, *rows]


@pytest.mark.parametrize("n", [1, 2, 90])
@pytest.mark.parametrize("make", [coded, worded])
@pytest.mark.parametrize("kind", HEADINGS)
def test_headings_are_passed_over_with_a_note(tmp_path, kind, make, n):
    clean = make().head(n)
    with pytest.warns(GoMWarning, match="Rows? 2 .*further headings.*skip_rows"):
        frame = read_table(save_rows(tmp_path / "a.csv", with_headings(clean, HEADINGS[kind])))
    pd.testing.assert_frame_equal(frame, clean)


@pytest.mark.parametrize("ending", TEXT_FORMATS + TYPED_FORMATS)
def test_headings_are_found_or_named_in_every_format(tmp_path, ending):
    clean = worded(30)
    path = save_rows(tmp_path / f"a.{ending}", with_headings(clean, HEADINGS["qualtrics"]))
    with pytest.warns(GoMWarning, match="Rows 2 and 3 of"):
        found = read_table(path)
    for frame in (found, read_table(path, skip_rows=[2, 3])):
        pd.testing.assert_frame_equal(frame, clean)
        assert frame.attrs["torchgom"]["q2"]["text"] == "How far do you agree, on the whole, with q2?"


def test_skip_rows_overrides_what_would_be_found(tmp_path):
    path = save_rows(tmp_path / "a.csv", with_headings(coded(), HEADINGS["qualtrics"]))
    assert len(read_table(path, skip_rows=[])) == 92
    assert read_table(path, skip_rows=[2, 3, 5, 93])["id"].tolist() == coded()["id"].drop([1, 89]).tolist()
    with pytest.warns(GoMWarning, match="Row 3 .*ImportId.*read as a subject"):
        assert len(read_table(path, skip_rows=[2])) == 91
    for wrong in ([0], [94], ["second"]):
        with pytest.raises(InputError, match="^skip_rows"):
            read_table(path, skip_rows=wrong)
    assert read_table(save(tmp_path / "a.rds", coded()), skip_rows=[2])["id"][0] == "R_001"


def test_rows_above_the_names_can_be_skipped_too(tmp_path):
    path = save_rows(tmp_path / "a.csv", [QUESTIONS, *rows_of(coded())])
    pd.testing.assert_frame_equal(read_table(path, skip_rows=[1]), coded())


def test_a_question_that_spans_columns_names_each(tmp_path):
    rows = [
        ["Respondent ID", "Rate these", "", "", "Travel", "", "Age?"],
        ["", "Food", "Rooms", "Staff", "Bus", "Car", "Open-Ended Response"],
        *([100 + row, "Good", "Bad", ["Good", "Bad"][row % 2], "Bus" * (row % 2), "Car", 30] for row in range(9)),
    ]
    with pytest.warns(GoMWarning, match="further headings"):
        frame = read_table(save_rows(tmp_path / "a.csv", rows))
    assert frame.columns.tolist() == [
        *["Respondent ID", "Rate these - Food", "Rate these - Rooms", "Rate these - Staff"],
        *["Travel - Bus", "Travel - Car", "Age?"],
    ]
    assert len(frame) == 9


def test_one_wide_matrix_question_is_not_taken_for_a_title(tmp_path):
    rows = [["id", "Agree?", *[""] * 7], ["", *ITEMS], *rows_of(worded().drop(columns="age"))[1:]]
    with pytest.warns(GoMWarning, match="further headings"):
        frame = read_table(save_rows(tmp_path / "a.csv", rows))
    assert (frame.columns.tolist(), len(frame)) == (["id", *(f"Agree? - {name}" for name in ITEMS)], 90)


@pytest.mark.parametrize("make", [coded, worded])
@pytest.mark.parametrize("has_id", [False, True])
@pytest.mark.parametrize("answers", [["Refused"] * 8, ["Don't know", *[""] * 7], ["", "Other", *[""] * 6]])
def test_an_odd_first_subject_is_kept(tmp_path, make, has_id, answers):
    rows = [row[not has_id :] for row in with_headings(make(), [["R_999", *answers, 40]])]
    assert len(read_table(save_rows(tmp_path / "a.csv", rows))) == 91


def test_question_texts_are_saved_with_the_model(tmp_path):
    path = save_rows(tmp_path / "a.csv", with_headings(worded(), HEADINGS["qualtrics"]))
    model, _ = notes_from(lambda: fitted(read_table(path).set_index("id")))
    model.save(tmp_path / "model.safetensors")
    fit = torchgom.load(tmp_path / "model.safetensors").fitted
    assert (fit.items.columns.text(7)[-3:], fit.covariates.columns.text(0)) == ("q8?", "Your age")
