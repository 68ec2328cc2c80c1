"""A labelled value is both a code and a label."""

import gzip
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from export_cases import ITEMS, SCALE, coded, fitted, notes_from, save, scores, worded
from torch.testing import assert_close

import torchgom
from torchgom import GoMWarning, read_table

pyreadstat = pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")

HAVEN = Path(__file__).parents[1] / "fixtures" / "haven"
ENDS = {1: "Not at all", 4: "Very much"}


@pytest.fixture
def labelled(tmp_path):
    def read(frame, labels=SCALE, ending="sav", age=None, **about):
        by_column = dict.fromkeys(ITEMS, labels) | ({"age": age} if age else {})
        return read_table(save(tmp_path / f"a.{ending}", frame, variable_value_labels=by_column, **about))

    return read


def refusing():
    """The survey with 9 in some items and 99 in some ages, and with gaps in their place."""
    frame = coded()
    frame.loc[::7, ["q1", "q5"]], frame.loc[::11, "age"] = 9, 99
    return frame, frame.replace({9: np.nan, 99: np.nan})


@pytest.mark.parametrize("ending", ["sav", "dta"])
@pytest.mark.parametrize("labels", [SCALE, ENDS])
@pytest.mark.parametrize(
    "declared", [[9, 99], ["refused", "No answer"], {"q1": 9, "q5": "Refused", "age": "No answer"}]
)
def test_missing_values_takes_codes_or_labels(labelled, ending, labels, declared):
    frame, gaps = refusing()
    if isinstance(declared, dict):
        declared = dict.fromkeys(ITEMS, 9) | declared
    read = labelled(frame, labels | {9: "Refused"}, ending, age={99: "No answer"})
    model, clean = fitted(read, missing_values=declared), fitted(gaps)
    assert_close(model.memberships_.double(), clean.memberships_, atol=1e-4, rtol=0)
    for new in (read, frame):
        assert_close(scores(model, new).double(), scores(clean, gaps), atol=1e-4, rtol=0)


@pytest.mark.parametrize("labels", [SCALE, ENDS])
def test_an_undeclared_refusal_is_named_and_lies_off_the_scale(labelled, labels):
    frame, gaps = refusing()
    read = labelled(frame, labels | {9: "Refused"}, age={99: "No answer"})
    model, notes = notes_from(lambda: fitted(read))
    assert [note.split(" seems")[0] for note in notes] == ["'Refused' in 'q1', 'q5'", "'No answer' in 'age'"]
    assert model.fitted.items.columns.steps(0) == [0, 1, 2, 3, -1]
    assert model.fitted.covariates.columns.centres == pytest.approx([gaps["age"].mean()])


def test_a_refusal_is_not_the_top_of_an_ordered_covariate(labelled):
    frame, gaps = refusing()
    read = labelled(frame, SCALE | {9: "Refused"}, variable_measure={"q1": "ordinal"})
    with pytest.warns(GoMWarning, match="'Refused' in 'q1'.*treated as missing"):
        model = torchgom.GoM(2, 0.5).fit(coded()[ITEMS], read[["q1"]])
    assert model.fitted.covariates.columns.centres == pytest.approx([gaps["q1"].mean() - 1])


def test_a_model_fitted_on_codes_or_labels_scores_the_other(labelled, tmp_path):
    both, plain = labelled(coded()), fitted(coded())
    wanted = scores(plain, coded())
    fitted(both).save(tmp_path / "model.safetensors")
    model = torchgom.load(tmp_path / "model.safetensors")
    for new in (coded(), coded().astype(str), worded(), both):
        assert_close(scores(model, new), wanted)
    assert_close(scores(plain, both), wanted)
    assert_close(scores(fitted(worded()), both), wanted)
    words = coded().astype(object).replace(dict.fromkeys(ITEMS, ENDS))
    assert_close(scores(fitted(labelled(coded(), ENDS)), words), wanted)


def test_labels_outrank_codes_that_have_changed(labelled):
    model = fitted(labelled(coded()))
    turned = coded().assign(**{name: 5 - coded()[name] for name in ITEMS})
    new = labelled(turned, {5 - code: label for code, label in SCALE.items()})
    assert_close(scores(model, new), scores(model, coded()))
    german = labelled(coded(), {1: "gar nicht", 2: "eher nicht", 3: "eher", 4: "voll"})
    with pytest.warns(GoMWarning, match="matched by their codes"):
        assert_close(scores(model, german), scores(model, coded()))
    assert fitted(german).fitted.items.groups.ordered.all()


def test_labels_that_are_numbers_are_not_taken_for_codes(labelled):
    both = labelled(coded(), {1: "0", 2: "1", 3: "2", 4: "3"})
    model = fitted(both)
    shifted = coded().assign(**{name: coded()[name] - 1 for name in ITEMS})
    for new in (coded(), shifted):
        assert_close(scores(model, new), scores(model, both))


@pytest.mark.parametrize("labels", [ENDS, SCALE, {1: "Not at all"}, {1: "Never", 2: "Rarely", 3: "Often"}])
def test_a_columns_meaning_does_not_depend_on_the_rows(labelled, labels):
    frame = coded()
    frame.loc[:1, ITEMS] = [[1] * 8, [max(labels)] * 8]
    large, small = labelled(frame, labels), labelled(frame.head(2), labels)
    assert small["q1"].dtype.name == large["q1"].dtype.name
    model = fitted(large)
    assert_close(scores(model, small), scores(model, large)[:2])


def test_codes_that_the_file_declares_missing_stay_so_in_a_plain_copy(labelled):
    frame, gaps = refusing()
    model = fitted(labelled(frame, missing_ranges={"q1": [9], "q5": [9], "age": [{"lo": 98, "hi": 999}]}))
    assert_close(scores(model, frame), scores(model, gaps))


def test_codes_follow_a_column_through_pandas_but_not_into_other_numbers(labelled, tmp_path):
    pytest.importorskip("pyarrow")
    both = labelled(coded())
    both.to_parquet(tmp_path / "a.parquet")
    renamed = both.rename(columns={"q1": "first"})
    for copy in (
        pickle.loads(pickle.dumps(both)),
        read_table(tmp_path / "a.parquet"),
        pd.concat([both, both]),
        renamed,
    ):
        assert fitted(copy, list(copy.columns[1:9])).fitted.items.columns.codes[0]["Agree"] == 3
    assert 0 not in fitted(both.assign(q1=both["q1"].cat.codes)).fitted.items.columns.codes


@pytest.mark.parametrize(("name", "sheet"), [("survey.rds", None), ("survey.RData", "survey")])
def test_havens_columns_keep_their_labels_and_missing_codes(name, sheet):
    frame = read_table(HAVEN / name, sheet=sheet)
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "id": ["a", "b", "c", "d"],
        "plain": ["Never", "Often", "Refused", None],
        "spss": ["Sometimes", None, None, "Never"],
        "ends": [1, 7, 1, 7],
        "sex": ["Female", "Male", "Female", "Male"],
        "age": [30, 41, None, 25],
        "old": ["A", "B", "C", "D"],
        "wrapped": ["Never", "Sometimes", "Sometimes", "Often"],
    }
    notes = frame.attrs["torchgom"]
    assert notes["plain"]["codes"] == {"Never": 1, "Sometimes": 2, "Often": 3, "Refused": 9}
    assert (notes["plain"]["text"], notes["age"]["text"]) == ("How often?", "Age in years")
    assert notes["spss"]["missing"] == [8, 98, "Unsure"]
    assert read_table(HAVEN / "survey.RData", sheet="twice").columns.tolist() == ["q", "done", "done"]


def test_a_sas_data_set_is_read(tmp_path):
    (tmp_path / "a.sas7bdat").write_bytes(gzip.decompress((HAVEN / "survey.sas7bdat.gz").read_bytes()))
    frame = read_table(tmp_path / "a.sas7bdat")
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"id": list("abcd"), "age": [30, 41, np.nan, 25]}))
    assert frame.attrs["torchgom"]["age"]["text"] == "Age in years"


def test_sas_value_labels_come_from_the_catalog_beside_the_file(tmp_path, monkeypatch):
    """No free library writes a catalog, so reading one is left to pyreadstat."""
    path = save(tmp_path / "a.xpt", coded(), variable_format={"q1": "AGREE8."})
    (tmp_path / "formats.sas7bcat").touch()
    monkeypatch.setattr(
        pyreadstat, "read_sas7bcat", lambda *_, **__: (None, SimpleNamespace(value_labels={"AGREE": SCALE}))
    )
    assert read_table(path)["q1"].tolist() == worded()["q1"].tolist()
