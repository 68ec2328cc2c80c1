"""Counts and genotypes from their own file formats."""

import gzip
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from cli_support import names, run, table, workspace  # noqa: F401
from designs import counts, genotypes
from scipy import io, sparse

from torchgom import GoM, read_table
from torchgom.files import plink

FIT = "fit --model.n_profiles 3 --trainer.logger false --out run"
COUNTS = counts(60, 80).responses.astype(int)
CELLS, GENES = [f"cell{n}" for n in range(60)], ["Twin", "Twin", *(f"g{n}" for n in range(78))]
UNIQUE = ["Twin", "Twin-1", *GENES[2:]]


def assert_fitted_as_in_python(responses=COUNTS, family="counts"):
    found = table("run/memberships.csv")
    assert (list(found.index), list(table("run/item_probs.csv").index)) == (CELLS, UNIQUE)
    np.testing.assert_allclose(found, GoM(3, family=family).fit(responses).memberships_, atol=1e-3)


@pytest.mark.parametrize("label", [None, "gene"])
def test_a_table_with_genes_in_rows(label):
    pd.DataFrame(COUNTS.T, GENES, CELLS).to_csv("counts.csv", index_label=label)
    run(f"{FIT} --data.path counts.csv --data.transpose true --model.family counts").succeeded()
    assert_fitted_as_in_python()
    pd.testing.assert_frame_equal(read_table("counts.csv", transpose=True), pd.DataFrame(COUNTS, CELLS, UNIQUE))


@pytest.mark.parametrize("path", ["tenx", "tenx/GSM1_matrix.mtx.gz"])
def test_a_10x_folder_without_its_antibodies(path):
    Path("tenx").mkdir()
    with gzip.open("tenx/GSM1_matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_matrix(np.vstack([COUNTS.T, np.full(60, 900)])))
    flags = f"{FIT} --data.path {path} --model.family counts"
    assert "no GSM1_features.tsv" in run(flags).message()
    features = pd.DataFrame({"name": [*GENES, "CD3"], "kind": ["Gene Expression"] * 80 + ["Antibody Capture"]})
    features.to_csv("tenx/GSM1_features.tsv.gz", sep="\t", header=False)
    Path("tenx/GSM1_barcodes.tsv").write_text("\n".join(CELLS))
    assert "Antibody Capture" in run(flags).succeeded().err
    assert_fitted_as_in_python()


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_a_layer_of_anndata_is_mapped_and_written_back():
    data = anndata.AnnData(np.log1p(COUNTS), pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES))
    data.layers["counts"], data.obsm["spatial"] = sparse.csr_matrix(COUNTS), np.column_stack(np.divmod(range(60), 8))
    data.write_h5ad("tissue.h5ad")
    before, flags = Path("tissue.h5ad").read_bytes(), f"{FIT} --data.path tissue.h5ad --model.family counts --annotate"
    assert "already normalised" in run(flags).message()
    run(f"{flags} --data.sheet counts", draw=True).succeeded()
    assert_fitted_as_in_python()
    copy = anndata.read_h5ad("run/annotated.h5ad")
    np.testing.assert_allclose(copy.obsm["X_gom"], table("run/memberships.csv"), atol=1e-6)
    np.testing.assert_allclose(copy.varm["gom"], table("run/item_probs.csv"), atol=1e-6)
    assert Path("tissue.h5ad").read_bytes() == before
    assert "membership_map.svg" in names("run/figures")
    assert "answer" not in Path("run/report.html").read_text(encoding="utf-8").split("<body>")[1].replace('"answer', "")


def test_a_plink_file_with_gaps_is_read_in_blocks_and_scored(monkeypatch):
    monkeypatch.setattr(plink, "_BLOCK_BYTES", 2000)
    copies = genotypes(60, 80, missing=0.05).responses
    to_bed("people.bed", copies, {"iid": CELLS, "sid": GENES})
    assert "--model.family dosage" in run(f"{FIT} --data.path people.bed").message()
    run(f"{FIT} --data.path people.bed --model.family dosage", draw=True).succeeded()
    assert_fitted_as_in_python(copies, "dosage")
    run("predict --model_path run/model.safetensors --data.path people.bed --out scores.csv").succeeded()
    np.testing.assert_allclose(table("scores.csv"), GoM(3, family="dosage").fit(copies).transform(copies), atol=1e-3)


def test_a_stray_word_does_not_cost_a_transposed_table_a_subject():
    Path("counts.csv").write_text("gene,symbol,a,b\ng1,Actb,about 1,0\ng2,Omp,3,4\ng3,Nrgn,5,6\n")
    flags = f"{FIT} --data.path counts.csv --data.transpose true --data.skip_rows '[]' --model.family counts"
    assert "'a' of counts.csv has 'about 1'" in run(flags).err
