"""Long tables, select-all answers, repeated and bracketed names, and NA as a name."""

import numpy as np
import pandas as pd
import pytest
from export_cases import (
    ITEMS,
    SCALE,
    TYPED_FORMATS,
    coded,
    fitted,
    notes_from,
    rows_of,
    save,
    save_rows,
    scores,
    worded,
)
from torch.testing import assert_close

from torchgom import GoM, GoMWarning, InputError, read_table
from torchgom.driver.survey import Source, load_survey
from torchgom.files.reshaping import split_cells

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")

LONG = ("id", "item", "answer")
USES = ["1,2", "3", None, "2,3", "1", "2"]


def melted(frame):
    return frame.melt(["id", "age"], var_name="item", value_name="answer")


@pytest.mark.parametrize("ending", ["csv", "xlsx", *TYPED_FORMATS])
@pytest.mark.parametrize("make", [coded, worded])
def test_a_long_table_becomes_the_wide_one(tmp_path, ending, make):
    path = save(tmp_path / f"a.{ending}", melted(make(20)).sample(frac=1, random_state=0).reset_index(drop=True))
    pd.testing.assert_frame_equal(read_table(path, long=LONG), make(20), check_dtype=False)
    with pytest.warns(GoMWarning, match=r"long=\('id', 'item', 'answer'\)"):
        read_table(path)


def test_a_long_table_keeps_its_order_and_each_items_type(tmp_path):
    rows = "id,item,answer,age,rt\n09,b,yes,30,1\n09,a,2,,2\n07,b,no,41,3\n07,B ,no,41,4\n"
    (tmp_path / "a.csv").write_text(rows)
    with pytest.warns(GoMWarning, match="vary within a subject.*'rt'"):
        frame = read_table(tmp_path / "a.csv", long=LONG)
    wanted = pd.DataFrame({"id": ["09", "07"], "b": ["yes", "no"], "a": [2, np.nan], "age": [30, 41]})
    pd.testing.assert_frame_equal(frame, wanted)


@pytest.mark.parametrize(
    ("row", "long", "message"),
    [
        ("1,q1,no", LONG, "the id 1 different answers to 'q1'"),
        (",q1,no", LONG, "1 row.* no 'id'"),
        ("2,id,no", LONG, "'id' is both an item and a column"),
        ("2,q1,no", ("id", "itme", "answer"), "no column 'itme'.*'item'"),
        ("2,q1,no", ("id", "item"), "three columns"),
    ],
)
def test_a_long_table_that_cannot_be_made_wide_is_refused(tmp_path, row, long, message):
    (tmp_path / "a.csv").write_text(f"id,item,answer\n1,q1,yes\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv", long=long)


def test_long_answers_keep_their_labels_and_may_lack_an_item(tmp_path):
    rows = melted(coded())
    model = fitted(read_table(save(tmp_path / "a.sav", rows, variable_value_labels={"answer": SCALE}), long=LONG))
    new = read_table(save(tmp_path / "new.csv", rows[rows["item"] != "q3"]), long=LONG)
    assert_close(scores(model, new), scores(model, worded().assign(q3=None)))


def test_fit_notices_a_long_table_but_not_the_waves_of_a_panel():
    rows = melted(worded()).set_index("id")
    _, notes = notes_from(lambda: GoM(2).fit(rows[["item", "answer"]]))
    assert any("long=('id', 'item', 'answer')" in note for note in notes)
    panel = coded().assign(id=np.arange(90) // 3, wave=np.arange(90) % 3).set_index("id")
    fitted(panel, [*ITEMS, "wave"])


@pytest.mark.parametrize("ending", ["csv", "xlsx", "sav", "parquet", "rds"])
def test_a_list_of_choices_is_text_or_an_item_a_choice(tmp_path, ending):
    path = save(tmp_path / f"a.{ending}", pd.DataFrame({"id": range(6), "uses": USES, "x": 1.5}))
    assert read_table(path)["uses"].dropna().tolist() == list(filter(None, USES))
    frame = read_table(path, multi_select=["uses"])
    assert frame.columns.tolist() == ["id", "uses=1", "uses=2", "uses=3", "x"]
    wanted = [[1, 1, 0], [0, 0, 1], [np.nan] * 3, [0, 1, 1], [1, 0, 0], [0, 1, 0]]
    np.testing.assert_array_equal(frame.filter(like="uses"), wanted)


def test_choices_among_decimal_commas_are_reported_and_can_be_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("uses;half;grade\n1,2;1,5;1,3\n2,3;2,5;3,3\n1;3;2,7\n")
    with pytest.warns(GoMWarning, match="^'uses' of.*multi_select.*decimal"):
        assert read_table(tmp_path / "a.csv").iloc[0].tolist() == ["1,2", 1.5, 1.3]
    assert read_table(tmp_path / "a.csv", decimal=",").iloc[0].tolist() == [1.2, 1.5, 1.3]
    assert read_table(tmp_path / "a.csv", decimal=",", multi_select="uses").iloc[0].tolist() == [1, 1, 0, 1.5, 1.3]


@pytest.mark.parametrize(
    ("sign", "options"),
    [
        (",", ["1", "10", "234"]),
        (" ", ["1", "2", "3"]),
        (" ", ["bus", "own_car", "bike"]),
        (";", ["Bus, tram", "Own car", "Bike"]),
        ("|", ["Bus", "Own car", "Bike"]),
        (",", ["Bus, Tram or Metro", "Own car", "Over $1,000"]),
        (", ", ["Bus (tram, Metro)", "Yes, often", "Bike"]),
        (", ", ["bus", "own car", "bike"]),
    ],
)
def test_choices_are_split_as_their_tool_joined_them(sign, options):
    ticked = [options, options[1:], options[:1], options[2:]]
    assert split_cells([sign.join(own) for own in ticked]) == ticked
    # With no cell of two choices, only the fit's own options can show that a comma and a capital begin no new one.
    known = [options[0].casefold()] if "Bus, Tram" in options[0] else []
    assert split_cells(options, known) == [[option] for option in options]


def test_new_subjects_need_not_tick_every_choice(tmp_path):
    path = save(tmp_path / "a.csv", worded().assign(uses=USES * 15))
    with pytest.warns(GoMWarning, match=r"multi_select=\['uses'\]"):
        fitted(read_table(path), [*ITEMS, "uses"])
    whole = read_table(path, multi_select=["uses"])
    model = fitted(whole, [*ITEMS, "uses=1", "uses=2", "uses=3"])
    save(path, worded().assign(uses=USES * 15).head(1))
    for new in (read_table(path), read_table(path, multi_select=["uses"])):
        assert_close(scores(model, new), scores(model, whole)[:1])
    with pytest.warns(GoMWarning, match="unseen.*'7' in 'uses'"):
        assert_close(scores(model, read_table(path).assign(uses="1,2,7")), scores(model, whole)[:1])


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_a_repeated_name_is_an_error_only_if_it_is_selected(tmp_path, ending):
    names, *rows = rows_of(worded())
    names, rows, path = [*names, "Done?", "Done?"], [[*row, "yes", "no"] for row in rows], tmp_path / f"a.{ending}"
    if ending == "parquet":
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        parquet.write_table(arrow.table(list(map(list, zip(*rows, strict=True))), names=names), path)
    else:
        save_rows(path, [names, *rows])
    frame, clean = read_table(path), fitted(worded())
    assert_close(scores(fitted(frame), frame), scores(clean, worded()))
    with pytest.raises(InputError, match="repeats the column names 'Done"):
        fitted(frame, ["q1", "Done?"])

    def items(responses):
        return load_survey(Source(path=str(path), id_column="id", covariates="age", responses=responses)).item_names

    assert items("q*") == ITEMS
    assert items(["q1", "Done? (column 12)"]) == ["q1", "Done? (column 12)"]
    with pytest.warns(GoMWarning, match="left out of the responses"):
        assert items(None) == ITEMS
    for selection in ("Done?", "q*,D*"):
        with pytest.raises(InputError, match="more than one column named 'Done"):
            items(selection)


@pytest.mark.parametrize(
    ("selection", "count"),
    [
        *[(term, 8) for term in ("G1[SQ*]", "[G1[SQ*]]", "g1[sq00?]", "G1[SQ001]..G1[SQ008]", "G*", "[G]1*")],
        *[(term, 2) for term in ("G1[SQ001],G1[SQ002]", "[G1[SQ001], G1[SQ002]]", "*[12]]")],
    ],
)
def test_brackets_in_names_stand_for_themselves(tmp_path, selection, count):
    path = save(tmp_path / "a.csv", coded().rename(columns={name: f"G1[SQ00{name[1]}]" for name in ITEMS}))
    assert load_survey(Source(path=str(path), responses=selection)).item_names[-1] == f"G1[SQ00{count}]"


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_na_is_kept_as_a_country_an_id_or_on_request(tmp_path, ending):
    columns = {"id": ["NA", "JB", "KC"], "country": ["ZA", "NA", "BW"], "zone": ["EMEA", "NA", ""], "n": [1, "NA", 2]}
    path = save(tmp_path / f"a.{ending}", pd.DataFrame(columns | {"snp": ["AA", "AG", "NA"]}))
    assert read_table(path).eq("NA").any().to_dict() == {"id": 1, "country": 1, "zone": 0, "n": 0, "snp": 0}
    assert read_table(path, keep_text=["zone"])["zone"].fillna("gap").tolist() == ["EMEA", "NA", "gap"]
    assert load_survey(Source(path=str(path), id_column="snp")).ids.tolist() == ["AA", "AG", "NA"]


@pytest.mark.parametrize("n_plain", [0, 2000])
@pytest.mark.parametrize("cells", [["1,3", "2,5", "3,1"], ["1,5"], ["2,2", "1"]])
def test_among_decimal_points_a_quoted_comma_is_no_decimal_mark(tmp_path, cells, n_plain):
    path = save(tmp_path / "a.csv", pd.DataFrame({"uses": ["1"] * n_plain + cells, "x": 2.25}))
    with pytest.warns(GoMWarning, match="'uses' of a.csv has .*kept as text.*multi_select.*decimal"):
        assert read_table(path)["uses"].tolist()[n_plain:] == cells
    assert read_table(path, decimal=",").iloc[n_plain].tolist() == [float(cells[0].replace(",", ".")), 2.25]
    assert read_table(path, multi_select="uses").iloc[n_plain][f"uses={cells[0][0]}"] == 1


def test_among_decimal_points_any_other_decimal_comma_is_reported(tmp_path):
    with pytest.warns(GoMWarning, match="'0,75', which is read as a number"):
        assert read_table(save(tmp_path / "a.csv", pd.DataFrame({"y": ["0,75"], "x": 2.25})))["y"][0] == 0.75


def test_an_option_with_a_comma_in_it_is_one_item(tmp_path):
    cells = ["Bike, Rail, Metro or Tram, Walk", "Rail, Metro or Tram", "Bike", "Bike, Walk", "Walk"] * 3
    with pytest.warns(GoMWarning, match="'Rail, Metro or Tram' is read as one option"):
        frame = read_table(save(tmp_path / "a.csv", pd.DataFrame({"id": range(15), "by": cells})), multi_select="by")
    assert frame.iloc[1].to_dict() == {"id": 1, "by=Bike": 0, "by=Rail, Metro or Tram": 1, "by=Walk": 0}
    assert split_cells(cells[:1], ["rail, metro or tram"]) == [["Bike", "Rail, Metro or Tram", "Walk"]]
