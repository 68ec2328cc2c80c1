"""Counts and genotypes as their tools write them."""

import gzip
import re
import shutil
import warnings
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from lab import (
    CELLS,
    COPIES,
    COUNTS,
    GENES,
    IDS,
    MARKERS,
    PEOPLE,
    POSITIONS,
    TABLE,
    bed,
    cells,
    mtx,
    raw,
    ten_x,
    ten_x_h5,
)
from samples import FIXTURES, encoded
from scipy import io, sparse

from torchgom import GoMWarning, InputError, read_table
from torchgom.driver.survey import Source, load_survey
from torchgom.files.ann_data import annotate

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning")
X_AND_Y = POSITIONS[["pxl_col_in_fullres", "pxl_row_in_fullres"]]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path, **flags):
    return load_survey(Source(str(path), **flags))


def assert_counts(frame):
    assert (list(frame.index), list(frame.columns)) == (CELLS, GENES)
    np.testing.assert_array_equal(frame, COUNTS)


def notes(frame):
    return frame.attrs["torchgom"]


# Tables of counts


@pytest.mark.parametrize(
    "counters", [["__no_feature"], ["X__ambiguous"], ["no_feature", "ambiguous"], ["N_unmapped", "N_noFeature"]]
)
def test_counters_are_left_out_in_either_orientation(counters):
    table = TABLE.assign(**dict.fromkeys(counters, 5000))
    table.T.to_csv("genes.tsv", sep="\t", index_label="Geneid")
    table.to_csv("cells.csv")
    with pytest.warns(GoMWarning, match=f"counters, which are left out.*{counters[-1]}"):
        assert_counts(read_table("genes.tsv", transpose=True))
    with pytest.warns(GoMWarning, match="counters, which are left out"):
        assert load("cells.csv").item_names == GENES


def test_a_word_that_is_also_a_counter_stays():
    TABLE.assign(ambiguous=1, label=2, Length=3).to_csv("words.csv")
    assert load("words.csv").item_names == [*GENES, "ambiguous", "label", "Length"]


@pytest.mark.parametrize("ids", [GENES, range(100, 180)])
@pytest.mark.parametrize(
    "place", [{"Chr": "chr1;chr1", "Start": "1;9", "End": "5;12"}, {"Chr": 1, "Start": 1, "End": 5}]
)
def test_the_annotation_of_featurecounts_is_no_subject(ids, place):
    table = pd.DataFrame({"Geneid": ids, **place, "Strand": "+", "Length": 900}).join(TABLE.T.reset_index(drop=True))
    Path("fc.txt").write_text('# Program:featureCounts v2; Command:"x" "-a" \n' + table.to_csv(sep="\t", index=False))
    with pytest.warns(GoMWarning, match="annotation.*'Length'"):
        frame = read_table("fc.txt", transpose=True)
    assert list(frame) == list(map(str, ids))
    assert_counts(frame.set_axis(GENES, axis=1))
    with pytest.warns(GoMWarning, match="rows are genes.*transpose=True"):
        read_table("fc.txt")


def test_columns_that_describe_the_genes_give_their_ids():
    described = pd.DataFrame({"entrez_id": range(7, 87), "symbol": GENES, "chromosome": ["X"] + [1] * 79})
    described.join(TABLE.T.reset_index(drop=True)).to_csv("a.csv", index=False)
    with pytest.warns(GoMWarning, match="'entrez_id', 'symbol', 'chromosome'.*not read as subjects"):
        frame = read_table("a.csv", transpose=True)
    assert_counts(frame)
    assert notes(frame)["g1"]["id"] == "8"


@pytest.mark.parametrize(
    ("described", "second"),
    [
        ({"chr": "chr1", "start": range(0, 800, 10), "end": range(5, 805, 10)}, "chr1:10-15"),
        ({"#OTU ID": range(500, 580), "taxonomy": "k__Bacteria"}, "501"),
    ],
)
def test_features_are_named_by_what_tells_them_apart(described, second):
    pd.DataFrame(described).join(TABLE.T.reset_index(drop=True)).to_csv("a.tsv", sep="\t", index=False)
    with pytest.warns(GoMWarning, match="not read as subjects"):
        frame = read_table("a.tsv", transpose=True)
    assert (frame.columns[1], list(frame.index)) == (second, CELLS)


def test_a_first_row_of_counts_is_not_taken_for_a_header_in_silence():
    for name in ("N_unmapped", "g80"):
        Path(f"{name}.tsv").write_text(f"{name}\t941\t233\t367\n" + TABLE[:3].T.to_csv(sep="\t", header=False))
    with pytest.raises(InputError, match="0 as the header_row"):
        read_table("N_unmapped.tsv", transpose=True)
    with pytest.warns(GoMWarning, match="0 as the header_row"):
        read_table("g80.tsv", transpose=True)
    assert list(read_table("g80.tsv", transpose=True, header_row=0)) == ["g80", *GENES]


def test_a_shared_file_of_mothur():
    pd.DataFrame({"label": 0.03, "Group": CELLS, "numOtus": 80}, CELLS).join(TABLE).to_csv(
        "a.shared", sep="\t", index=False
    )
    with pytest.warns(GoMWarning, match="'label', 'numOtus'"):
        assert_counts(load("a.shared").responses)


# 10x


def test_cell_rangers_hdf5_has_its_ids_and_keeps_antibodies_apart():
    with pytest.warns(GoMWarning, match="'Antibody Capture'.*'CD3', 'CD4'"):
        frame = read_table(ten_x_h5("a.h5"))
    assert_counts(frame)
    assert (notes(frame)["g3"]["id"], frame.sparse.density) == (IDS[3], (COUNTS > 0).mean())
    assert list(read_table("a.h5", sheet="Antibody Capture")) == ["CD3", "CD4"]
    assert load("a.h5", covariates="Antibody Capture").covariate_names == ["CD3", "CD4"]


def test_an_older_hdf5_has_a_group_a_genome():
    assert_counts(read_table(ten_x_h5("one.h5", ["mm10"])))
    with pytest.raises(InputError, match="'hg19', 'mm10'.*sheet"):
        read_table(ten_x_h5("two.h5", ["hg19", "mm10"]))
    assert_counts(read_table("two.h5", sheet="mm10"))


@pytest.mark.parametrize(
    ("matrix", "positions", "given"),
    [
        ("run/filtered_feature_bc_matrix", "run/spatial/tissue_positions.csv", "run"),
        (
            "run/outs/filtered_gene_bc_matrices/mm10",
            "run/outs/filtered_gene_bc_matrices/mm10/tissue_positions.csv",
            "run",
        ),
        ("run/outs/filtered_feature_bc_matrix", "run/outs/spatial/tissue_positions_list.csv", "run"),
        ("run/filtered_feature_bc_matrix", "run/spatial/tissue_positions.parquet", "run/filtered_feature_bc_matrix"),
        ("run/V1_filtered_feature_bc_matrix.h5", "run/spatial/tissue_positions_list.csv", "run"),
        ("run/GSM1_", "run/GSM1_tissue_positions_list.csv.gz", "run"),
        ("run/tenx", "run/tissue_positions.csv", "run/tenx"),
    ],
)
def test_a_run_of_space_ranger_brings_its_positions(matrix, positions, given):
    Path(positions).parent.mkdir(parents=True)
    if matrix.endswith(".h5"):
        ten_x_h5(matrix, ["mm10"])
    else:
        ten_x(*(["run", "GSM1_"] if matrix.endswith("_") else [matrix]))
    mtx("run/raw_feature_bc_matrix", "")
    table = pd.concat([POSITIONS[::-1], POSITIONS[:1].rename({"cell0": "off"}).assign(in_tissue=0)]).reset_index()
    if positions.endswith("parquet"):
        table.to_parquet(positions)
    else:
        table.to_csv(positions, index=False, header="list" not in positions)
    survey = load(given)
    np.testing.assert_array_equal(survey.coordinates, X_AND_Y)
    assert (survey.item_names, survey.covariates) == (GENES, None)
    np.testing.assert_array_equal(read_table(given, sheet="obs"), POSITIONS)


def test_a_folder_of_parse():
    Path("parse").mkdir()
    io.mmwrite("parse/count_matrix.mtx", sparse.coo_matrix(COUNTS))
    pd.DataFrame({"gene_id": IDS, "gene_name": GENES, "genome": "hg38"}).to_csv("parse/all_genes.csv", index=False)
    pd.DataFrame({"bc_wells": CELLS, "sample": "a"}).to_csv("parse/cell_metadata.csv", index=False)
    assert_counts(read_table("parse"))


def test_visium_hd_has_a_matrix_for_each_size_of_bin():
    for size in (2, 8):
        ten_x(f"outs/binned_outputs/square_00{size}um/filtered_feature_bc_matrix")
    with pytest.raises(InputError, match="several matrices.*square_008um"):
        read_table("outs")


def test_the_positions_of_another_slide_are_not_taken():
    POSITIONS.to_csv(ten_x("geo", "GSM1_") / "GSM2_tissue_positions.csv")
    assert load("geo").coordinates is None


@pytest.mark.parametrize(("name", "header"), [("tissue_positions_list.csv", False), ("spots.csv", True)])
def test_a_file_of_positions_is_joined_unaided_and_is_no_covariate(name, header):
    cells().write_h5ad("a.h5ad")
    Path("other").mkdir()
    POSITIONS[::-1].to_csv(f"other/{name}", header=header)
    survey = load("a.h5ad", covariates_path=f"other/{name}")
    np.testing.assert_array_equal(survey.coordinates, X_AND_Y)
    assert survey.covariates is None


def test_a_second_file_is_joined_by_the_column_that_holds_the_barcodes():
    pd.DataFrame({"age": np.arange(60.0) / 2, "cell": CELLS})[::-1].to_csv("more.csv", index=False)
    assert load(ten_x("tenx"), covariates_path="more.csv").covariates.to_dict("list") == {
        "age": list(np.arange(60) / 2)
    }


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("coordinate integer general\n%\n2 3 2\n1 1 1e+05\n2 3 4", 100_000),
        ("coordinate integer general\n2 3 2\n1 1 2.7\n2 3 4 ", 2.7),
        ("coordinate real general\r\n3 2 2\r\n1 1 5.0\r\n3 2 4.0\r\n", 5),
        ("array integer general\n2 3\n5\n0\n0\n0\n0\n4\n", 5),
    ],
)
def test_a_matrix_market_value_is_read_as_it_is_written(text, first):
    assert read_table(mtx("m", text)).to_numpy().tolist() == [[first, 0], [0, 0], [0, 4]]


def test_further_values_on_a_line_are_left_out_with_a_note():
    with pytest.warns(GoMWarning, match="3 values on a line"):
        frame = read_table(mtx("m", "coordinate integer general\n2 3 2\n1 1 5 7 9\n2 3 4 1 1"))
    assert frame.to_numpy().tolist() == [[5, 0], [0, 0], [0, 4]]


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ("2 3 99999999999999", "promises 99,999,999,999,999 entries"),
        (f"{10**30} 3 1", "but there are 2 features and 3 barcodes"),
        ("2 -3 1", "does not start as"),
        ("2 3 2", "cut short"),
    ],
)
def test_an_absurd_header_is_refused(sizes, message):
    with pytest.raises(InputError, match=message):
        read_table(mtx("m", f"coordinate integer general\n{sizes}\n1 1 5\n"))


# AnnData


@pytest.mark.parametrize("sheet", ["raw.X", "raw", "RAW/X"])
def test_raw_has_its_own_genes(sheet):
    data = cells(gene_ids=IDS)
    data.raw = data
    data[:, :10].copy().write_h5ad("a.h5ad")
    assert_counts(frame := read_table("a.h5ad", sheet=sheet))
    assert (notes(frame)["g79"]["id"], read_table("a.h5ad").shape) == (IDS[79], (60, 10))
    with pytest.raises(InputError, match="nothing named 'counts'.*'raw.X'"):
        read_table("a.h5ad", sheet="counts")


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_a_file_of_anndata_before_07_is_read_and_annotated():
    path = FIXTURES / "anndata_0.6.h5ad"
    np.testing.assert_array_equal(read_table(path, sheet="raw.X"), np.arange(12).reshape(4, 3))
    assert read_table(path, sheet="obs")["kind"].to_dict() == dict(zip("pqrs", "abab", strict=True))
    assert load(path).coordinates[-1].tolist() == [6, 7]
    annotate(path, Path("b.h5ad"), pd.DataFrame({"a": range(4)}), pd.DataFrame({"a": [1.0]}, ["g2"]))
    assert anndata.read_h5ad("b.h5ad").obsm["X_gom"][:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("column", "kinds", "n_kept"),
    [("feature_types", ["GEX", "ADT"], 70), ("feature_type", ["protein_coding", "lncRNA"], 80)],
)
def test_other_modalities_are_left_out_and_biotypes_are_not(column, kinds, n_kept):
    warnings.filterwarnings("ignore", ".*of the kind 'ADT'")
    cells(**{column: np.repeat(kinds, [70, 10])}).write_h5ad("a.h5ad")
    assert load("a.h5ad").item_names == GENES[:n_kept]


def test_x_must_be_as_wide_as_var():
    cells().write_h5ad("a.h5ad")
    with h5py.File("a.h5ad", "r+") as file:
        anndata.io.write_elem(file, "var", pd.DataFrame(index=GENES[:70]))
    with pytest.raises(InputError, match=r"\(60, 80\), but obs has 60 rows and var 70"):
        read_table("a.h5ad")


def test_arrays_are_read_in_python_too():
    np.save("a.npy", COUNTS)
    sparse.save_npz("a.npz", sparse.csr_matrix(COUNTS.astype(float)))
    for name in ("a.npy", "a.npz"):
        np.testing.assert_array_equal(read_table(name), COUNTS)


# PLINK


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (["1", "2", "0", "-9"], ["1", "2", None, None]),
        (["1.5", "0", "-9.0", "NA"], [1.5, 0, None, None]),
        (["170", "2", "0", "1"], [170, 2, 0, 1]),
        (["YRI", "CEU", "-9", "YRI"], ["YRI", "CEU", None, "YRI"]),
    ],
)
def test_phenotypes_mean_what_they_do_to_plink(written, read):
    people = read_table(bed("a.bed", COPIES[:4], pheno=written, sex=[1, 2, 0, -9]), sheet="obs")
    assert people["pheno"].astype(object).where(people["pheno"].notna(), None).tolist() == read
    assert people["sex"].fillna(0).tolist() == [1, 2, 0, 0]


def test_phenotypes_of_only_0_and_1_are_controls_and_cases():
    with pytest.warns(GoMWarning, match="0 is read as a control"):
        assert read_table(bed("a.bed", COPIES[:4], pheno=list("0110")), sheet="obs")["pheno"].tolist() == list("0110")


def test_markers_of_a_raw_file_that_have_no_name_of_their_own():
    text = raw("a.raw").read_text()
    Path("a.raw").write_text(text.replace("rs1_", "._").replace("rs2_", "rs3_"))
    with pytest.warns(GoMWarning, match="own columns|no name of their own"):
        assert len(load("a.raw").item_names) == encoded(read_table("a.raw"), family="dosage").items.n_cols == 117
    Path("a.raw").write_text(re.sub(r"rs\d+", ".", text))
    with pytest.raises(InputError, match="Give the .bed file"):
        load("a.raw")


@pytest.mark.parametrize("write", [lambda **x: bed("a.bed", **x), lambda fid, iid: raw("a.raw", FID=fid, IID=iid)])
def test_ids_that_repeat_take_their_family_and_still_join(write):
    warnings.filterwarnings("ignore", ".*PLINK's own columns")
    fid, iid = [f"F{n // 2}" for n in range(62)], ["1", "2"] * 31
    pd.DataFrame({"FID": fid, "IID": iid, "age": np.arange(62) / 2})[::-1].to_csv("a.cov", sep=" ", index=False)
    survey = load(write(fid=fid, iid=iid), covariates_path="a.cov")
    assert survey.ids[:3].tolist() == ["F0_1", "F0_2", "F1_1"]
    assert survey.covariates.to_dict("list") == {"age": list(np.arange(62) / 2)}


@pytest.mark.parametrize("spaces", [" ", "   ", " \t"])
def test_any_spaces_separate_the_fields(spaces):
    path = bed("a.bed")
    for other in (Path("a.bim"), Path("a.fam")):
        other.write_text("".join(f" {spaces.join(line.split())}\r\n" for line in other.read_text().splitlines()) + "\n")
    frame = read_table(path)
    np.testing.assert_array_equal(frame, COPIES)
    assert (list(frame.index), list(frame), notes(frame)["rs5"]) == (PEOPLE, MARKERS, {"alleles": "A/G"})


@pytest.mark.parametrize("n", [59, 60, 61, 62])
@pytest.mark.parametrize("ending", ["fam", "bim"])
def test_a_lost_line_is_an_error_whatever_the_number_of_subjects(n, ending):
    read_table(bed("a.bed", COPIES[:n]))
    lines = Path(f"a.{ending}").read_text().splitlines()
    Path(f"a.{ending}").write_text("\n".join(lines[:5] + lines[6:]))
    with pytest.raises(InputError, match=f"a.{ending}.*written together"):
        read_table("a.bed")


def test_a_line_too_many_or_a_short_one_is_reported():
    before = bed("a.bed").with_suffix(".fam").read_text()
    Path("a.fam").write_text("0 extra 0 0 1 -9\n" + before)
    with pytest.warns(GoMWarning, match="a line too many"):
        read_table("a.bed")
    Path("a.fam").write_text(before.replace("p3 ", "p 3 "))
    with pytest.raises(InputError, match="Line 4 of a.fam has 7 fields"):
        read_table("a.bed")


@pytest.mark.parametrize(
    ("name", "sep", "ending", "alleles"),
    [("a.raw", " ", "_A", "A/"), ("a.raw.gz", "\t", "_A(/G)", "A/G"), ("a.csv", ",", "_TTA", "TTA/")],
)
def test_a_raw_file_gives_only_its_markers(name, sep, ending, alleles):
    with pytest.warns(GoMWarning, match="own columns.*'SEX'"):
        survey = load(raw(name, ending=ending, sep=sep, PHENOTYPE=[0, 1, 2, -9] * 15 + [1, 1]), predictors="phenotype")
    np.testing.assert_array_equal(survey.responses, COPIES)
    assert (list(survey.ids), survey.item_notes[f"rs7{ending}"]) == (PEOPLE, {"id": "rs7", "alleles": alleles})
    assert survey.predictors["PHENOTYPE"].isna().sum() == 30


@pytest.mark.parametrize("transpose", [False, True])
def test_a_traw_file_is_turned_once(transpose):
    markers = pd.DataFrame({"CHR": 1, "SNP": MARKERS, "(C)M": 0, "POS": range(120), "COUNTED": "C", "ALT": "T"})
    markers.join(pd.DataFrame(COPIES.T, columns=PEOPLE)).to_csv("a.traw", sep="\t", index=False, na_rep="NA")
    np.testing.assert_array_equal(frame := read_table("a.traw", transpose=transpose), COPIES)
    assert notes(frame)["rs0"] == {"alleles": "C/T"}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my calls.vcf.gz", "`plink2 --vcf 'my calls.vcf.gz' .*--make-bed --out 'my calls'`"),
        ("a.txt", "plink2 --vcf a.txt"),
        ("a.pgen", "plink2 --pfile a "),
        ("a.loom", "not read. Save a.loom as .h5ad"),
        ("a.h5ad.gz", "Unpack it"),
        ("molecule_info.h5", "neither AnnData nor Cell Ranger's matrix"),
        ("tenx.h5ad", "end its name in .h5"),
    ],
)
def test_a_valid_file_that_is_not_read_is_not_called_damaged(name, message):
    text = b"##fileformat=VCFv4.2\n#CHROM\tPOS\n"
    Path(name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    if name.endswith((".h5", ".h5ad")):
        with h5py.File(name, "w") as file:
            file["umi"] = [1]
    with pytest.raises(InputError, match=message) as caught:
        read_table(name)
    assert "damaged" not in str(caught.value)


def test_anndata_is_known_by_its_contents():
    cells().write_h5ad("a.h5ad")
    assert_counts(read_table(shutil.copy("a.h5ad", "a.h5")))
