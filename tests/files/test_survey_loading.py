from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from torchgom import GoM
from torchgom._messages import GoMWarning, InputError
from torchgom.driver.survey import Source, load_survey
from torchgom.files.column_selection import Wanted
from torchgom.files.roles import FittedColumns

TABLE = "Student,q1,Q2,q3, Age ,region,w\n007,1,0,9,30,1,1.5\n012,0,1,1,41,2,0.5\n103,1,1,0,25,1,1\n"
MATRIX = np.arange(40, dtype=np.uint8).reshape(10, 4)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(TABLE)


def load(path="a.csv", *, call=None, **fields):
    return load_survey(Source(path=path, **fields), **(call or {}))


def model_of(items, covariates=None):
    wanted = {None: Wanted(covariates, len(covariates))} if covariates else {}
    return {"fitted": FittedColumns(Wanted(items, len(items)), wanted)}


@pytest.mark.parametrize("responses", ["q*", "Q1..q3", ["q1", " q2..Q3 "], "q1, q2,q3", "[q?]", ["q*", "q1"]])
def test_columns_are_found_by_name_glob_or_range(responses):
    assert load(responses=responses).responses.columns.tolist() == ["q1", "Q2", "q3"]


def test_columns_with_no_other_role_are_the_responses():
    survey = load(
        id_column="student", covariates="age..region", weight_column="W", nominal="REGION", missing_values={"q*": 9}
    )
    assert survey.item_names == ["q1", "Q2", "q3"]
    assert (survey.ids.name, survey.covariates.index.tolist()) == ("Student", ["007", "012", "103"])
    assert survey.weights.tolist() == [1.5, 0.5, 1]
    assert (survey.nominal, survey.missing_values) == (["region"], {"q1": [9], "Q2": [9], "q3": [9]})
    assert survey.description("item") == "a.csv: 3 subjects, 3 items, 2 covariates, weighted by w"


@pytest.mark.parametrize("codes", [[9, -99], "9, -99"])
def test_missing_values_for_all_columns_stay_one_list(codes):
    assert load(missing_values=codes).missing_values == [9, -99]


def test_without_an_id_column_rows_go_by_their_names_or_numbers(tmp_path):
    (tmp_path / "named.csv").write_text(",q\nann,1\nbob,0\n")
    assert load().ids.tolist() == [1, 2, 3]
    assert load("named.csv").ids.tolist() == load("named.csv", id_column="id").ids.tolist() == ["ann", "bob"]


def test_ids_that_look_like_decimals_stay_as_written(tmp_path):
    (tmp_path / "b.csv").write_text("id,q\n1.1,1\n1.10,0\n1e3,1\n")
    assert load("b.csv", id_column="id").ids.tolist() == ["1.1", "1.10", "1e3"]


def test_repeated_ids_are_named_and_kept(tmp_path):
    (tmp_path / "b.csv").write_text("id,q\n5,1\n5,0\n")
    with pytest.warns(GoMWarning, match="repeats the ids 5"):
        assert len(load("b.csv", id_column="id").responses) == 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"covariates": ["regoin"]}, "covariates: there is no column 'regoin'.*nearest.*'region'"),
        ({"responses": "z*"}, "no column in a.csv matches"),
        ({"responses": "q3..q1"}, "backwards"),
        ({"id_column": "pupil"}, "id_column"),
        ({"responses": "q*", "covariates": "q3..age"}, "'q3' cannot be in both responses and covariates"),
        ({"covariates": "*"}, "No column .* is left"),
        ({"missing_values": {"q9": [9]}}, "missing_values: there is no column 'q9'"),
        ({"weight_column": "q1", "id_column": "q1"}, "both id_column and weight_column"),
        ({"missing_values": [9, False]}, "Put quotes"),
        ({"dataset": "simulated"}, "not both"),
        ({"covariates_path": "a.csv", "covariates": "age"}, "Give id_column"),
        ({"covariates_path": "a.csv", "covariates_options": {"seperator": ";"}}, "no option 'seperator'"),
    ],
)
def test_a_mistaken_source_is_explained(fields, message):
    with pytest.raises(InputError, match=message):
        load(**fields)


def test_a_missing_weight_is_traced_to_its_subject(tmp_path):
    (tmp_path / "b.csv").write_text("id,q,w\nann,1,1\nbob,0,\n")
    with pytest.raises(InputError, match="'bob'"):
        load("b.csv", id_column="id", weight_column="w")


def test_a_models_columns_are_taken_in_its_order_and_spelling():
    survey = load(call=model_of(["q3", "q2"], ["AGE"]))
    assert survey.responses.iloc[0].to_dict() == {"q3": 9, "q2": 0}
    assert survey.covariates.columns.tolist() == ["AGE"]
    with pytest.raises(InputError, match="lacks the model's items 'q4', 'q5'"):
        load(call=model_of(["q1", "q4", "q5"]))


def test_a_second_file_is_joined_on_the_id_and_strays_are_named(tmp_path):
    (tmp_path / "x.csv").write_text("income;STUDENT\n3,5;103\n9,5;999\n1,5;007\n")
    with pytest.warns(GoMWarning) as caught:
        survey = load(id_column="student", responses="q*", covariates="income,age", covariates_path="x.csv")
    np.testing.assert_array_equal(survey.covariates, [[1.5, 30], [np.nan, 41], [3.5, 25]])
    assert survey.covariates.index.equals(survey.responses.index)
    assert ["'012'" in str(caught[0].message), "'999'" in str(caught[1].message)] == [True, True]


@pytest.mark.parametrize(
    ("rows", "message"), [("007,1\n007,2\n", "more than one row for the ids '007'"), ("7,1\n12,2\n", "leading zeros")]
)
def test_a_second_file_that_cannot_be_joined_is_refused(tmp_path, rows, message):
    (tmp_path / "x.csv").write_text("student,x\n" + rows)
    with pytest.raises(InputError, match=message):
        load(id_column="student", covariates_path="x.csv")


@pytest.mark.parametrize("ending", ["csv", "parquet", "npy"])
def test_uneven_shards_make_up_the_whole(ending):
    frame = pd.DataFrame(MATRIX, columns=[f"column_{number}" for number in (1, 2, 3, 4)])
    if ending == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet("m.parquet", row_group_size=4)
    frame.to_csv("m.csv", index=False)
    np.save("m.npy", MATRIX)
    fields = {"covariates": "column_3", "weight_column": "column_4"}
    shards = [load(f"m.{ending}", **fields, call={"rank": rank, "world_size": 3}) for rank in range(3)]
    assert [shard.ids.tolist() for shard in shards] == [[1, 2, 3], [4, 5, 6], [7, 8, 9, 10]]
    whole = np.vstack([np.column_stack([shard.responses, shard.covariates, shard.weights]) for shard in shards])
    np.testing.assert_array_equal(whole, MATRIX)


def test_a_rank_never_reads_the_parquet_rows_of_another(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    pd.DataFrame({"q": range(10)}, index=pd.RangeIndex(50, 60, name="id")).to_parquet("m.parquet", row_group_size=5)
    data = bytearray((tmp_path / "m.parquet").read_bytes())
    size = parquet.read_metadata("m.parquet").row_group(0).column(0).total_compressed_size
    data[4 : 4 + size] = b"\xff" * size
    (tmp_path / "m.parquet").write_bytes(data)
    survey = load("m.parquet", call={"rank": 1, "world_size": 2})
    assert survey.responses["q"].to_dict() == {55: 5, 56: 6, 57: 7, 58: 8, 59: 9}
    with pytest.raises(InputError, match="damaged"):
        load("m.parquet", call={"rank": 0, "world_size": 2})


def test_npy_files_stay_on_disk_and_are_matched_by_position():
    np.save("m.npy", MATRIX)
    np.save("x.npy", MATRIX[:, :2] / 2)
    survey = load("m.npy", covariates_path="x.npy", call={"rank": 1, "world_size": 2})
    assert isinstance(survey.responses, np.memmap)
    assert isinstance(survey.covariates, np.memmap)
    np.testing.assert_array_equal(survey.covariates, MATRIX[5:, :2] / 2)
    with pytest.raises(InputError, match="10 rows and a.csv has 3"):
        load("m.npy", covariates_path="a.csv")


def test_an_arrays_column_names_reach_the_model():
    np.save("m.npy", np.random.default_rng(0).integers(0, 2, (60, 8)))
    survey = load("m.npy", covariates="column_1", nominal="column_1", missing_values={"column_2": [9]})
    model = GoM(2, alpha=0.5).fit(*survey.tables(), missing_values=survey.missing_values, nominal=survey.nominal)
    assert model.to_frames()["item_probs"].index.get_level_values(0).tolist() == survey.item_names


def test_an_array_must_be_as_wide_as_the_model():
    np.save("m.npy", MATRIX)
    assert load("m.npy", call=model_of(list("abcd"))).item_names == list("abcd")
    with pytest.raises(InputError, match="model has 3 items"):
        load("m.npy", call=model_of(list("abc")))


@pytest.mark.parametrize("array", [np.zeros((2, 2, 2)), np.array([[{}]]), np.array([["a"]])])
def test_an_array_that_is_no_matrix_of_numbers_is_refused(array):
    np.save("m.npy", array)
    with pytest.raises(InputError, match="m.npy"):
        load("m.npy")


def test_npz_holds_named_arrays_or_a_sparse_matrix():
    np.savez("m.npz", responses=MATRIX, covariates=MATRIX[:, :2], id=list("abcdefghij"))
    survey = load("m.npz", id_column="id")
    assert (survey.responses.shape, survey.covariates.shape, survey.ids[1]) == ((10, 4), (10, 2), "b")
    sparse.save_npz("s.npz", sparse.coo_matrix(MATRIX))
    responses = load("s.npz").responses
    assert responses.format == "csr"
    np.testing.assert_array_equal(responses.toarray(), MATRIX)


def test_anndata_stays_sparse_with_covariates_from_obs_and_obsm():
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"batch": pd.Categorical(list("ab") * 5)}, index=[f"cell{row}" for row in range(10)])
    cells = anndata.AnnData(
        sparse.csr_matrix(MATRIX), obs, pd.DataFrame(index=list("ABCD")), obsm={"X_pca": MATRIX[:, :2] / 2}
    )
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad("m.h5ad")
    survey = load("m.h5ad", covariates=["batch", "X_pca"], call={"rank": 1, "world_size": 2})
    assert (survey.responses.format, survey.item_names) == ("csr", list("ABCD"))
    assert survey.covariates.loc["cell5"].to_dict() == {"batch": "b", "X_pca_1": 10, "X_pca_2": 10.5}
    reordered = load("m.h5ad", call=model_of(["D", "A"], ["X_pca_2"]))
    np.testing.assert_array_equal(reordered.responses.toarray(), MATRIX[:, [3, 0]])
    np.testing.assert_array_equal(reordered.covariates, MATRIX[:, 1:2] / 2)


@pytest.mark.parametrize(
    ("name", "fields", "shape"),
    [
        ("house_votes84.csv", {"id_column": "id", "covariates": "party"}, (435, 16)),
        ("election.csv", {"responses": "MORALG..INTELB", "covariates": "VOTE3..PARTY", "nominal": "VOTE3"}, (1785, 12)),
        ("pirls.csv", {"responses": "R31*", "id_column": "idstud", "weight_column": "studwgt"}, (3480, 35)),
        ("drug_consumption.csv", {"responses": "Alcohol..VSA", "covariates": "Age..SS"}, (1885, 19)),
        ("timss07_rus.csv", {"id_column": "idstud"}, (4472, 442)),
        ("EFC.sav", {"responses": "c82cop1..c90cop9", "covariates": "c160age,c161sex"}, (908, 9)),
        ("sample_missing.sav", {}, (7, 7)),
        ("tagged-na-int.dta", {}, (8, 1)),
    ],
)
@pytest.mark.filterwarnings("error::torchgom._messages.GoMWarning")
def test_real_surveys_load_with_no_preparation(real_data, name, fields, shape):
    if not name.endswith(".csv"):
        pytest.importorskip("pyreadstat")
    assert load(str(real_data / "surveys" / name), **fields).responses.shape == shape


def test_a_nominal_column_that_is_not_a_covariate_is_told_from_a_misspelt_one():
    with pytest.raises(InputError, match="'region', but the covariates do not"):
        load(responses="q*", covariates="age", nominal="region")
    with pytest.raises(InputError, match="no column 'regoin'.*region"):
        load(responses="q*", covariates="region", nominal="regoin")


def test_predictors_strata_and_clusters_are_read_and_are_no_responses():
    survey = load(
        id_column="student",
        covariates="age",
        predictors="age,region,q3",
        nominal="region",
        strata_column="w",
        cluster_column="student",
        missing_values=[9],
    )
    assert (survey.item_names, survey.nominal) == (["q1", "Q2"], [])
    np.testing.assert_array_equal(survey.predictors.astype(float), [[30, 1, np.nan], [41, 2, 1], [25, 1, 0]])
    assert survey.predictors["region"].cat.categories.tolist() == [1, 2]
    assert (survey.strata.tolist(), survey.clusters.tolist()) == ([1.5, 0.5, 1], ["007", "012", "103"])
    with pytest.raises(InputError, match="'q1' cannot be in both responses and predictors"):
        load(responses="q*", predictors="q1")


def test_views_are_groups_of_columns_or_further_files(tmp_path):
    np.save("e.npy", MATRIX[:3])
    (tmp_path / "x.csv").write_text("student;a;b\n103;1;2\n012;3;4\n007;5;6\n")
    views = {"people": "age,region", "text": "e.npy", "home": {"path": "x.csv", "columns": "b", "sep": ";"}}
    survey = load(id_column="student", covariates=views, nominal="region")
    assert survey.item_names == ["q1", "Q2", "q3", "w"]
    assert survey.covariate_names == ["Age", "region", "text_1", "text_2", "text_3", "text_4", "b"]
    assert survey.tables()[1].views["home"].values["b"].tolist() == [6, 4, 2]
    assert Source(covariates=views).files == [Path("e.npy"), Path("x.csv")]
