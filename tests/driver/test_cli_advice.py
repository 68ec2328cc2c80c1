"""Each remedy that a message on counts or genotypes names is followed here, to success."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from cli_support import names, run, table, workspace  # noqa: F401
from lab import COPIES, COUNTS, GENES, MARKERS, PEOPLE, TABLE, bed, cells, ten_x

import torchgom
from torchgom import GoM, InputError, read_table
from torchgom.driver import trainer

FIT = "fit --model.n_profiles 3 --trainer.logger false --stability 0 --out run --overwrite"
OF_COUNTS, OF_COPIES = (f"{FIT} --model.family {family} --data.path" for family in ("counts", "dosage"))
PREDICT = "predict --model_path model.safetensors --out scores.csv --overwrite --data.path"


def refused(command, *remedies):
    message = run(command).message()
    assert all(remedy in message for remedy in remedies), message
    assert not re.search(r"pandas|DataFrame|adata|the index", message)
    return message


def assert_fitted(responses=COUNTS, family="counts"):
    wanted = GoM(3, family=family).fit(responses).memberships_
    np.testing.assert_allclose(table("run/memberships.csv"), wanted.cpu(), atol=1e-3)


@pytest.mark.parametrize(("frame", "flag", "value"), [(TABLE, "id_column", "name"), (TABLE.T, "transpose", "true")])
def test_a_column_of_text_among_counts(frame, flag, value):
    frame.to_csv("a.csv", index_label="name")
    refused(f"{OF_COUNTS} a.csv", f"--data.{flag}")
    run(f"{OF_COUNTS} a.csv --data.{flag} {value}").succeeded()
    assert_fitted()


def test_genes_that_have_only_numbers():
    numbered = TABLE.T.set_axis(range(100, 180))
    numbered.to_csv("a.csv", index_label="code")
    refused(f"{OF_COUNTS} a.csv --data.transpose true", "if 'code' holds their numbers, call it id")
    numbered.to_csv("a.csv", index_label="id")
    assert list(read_table("a.csv", transpose=True))[:2] == ["100", "101"]


def test_counts_that_were_normalised():
    data = cells()
    data.raw, data.layers["counts"] = data.copy(), data.X
    data.X = data.X.log1p()
    data.write_h5ad("a.h5ad")
    refused(f"{OF_COUNTS} a.h5ad", "'cell0'", "--data.sheet counts", "--data.sheet raw.X")
    run(f"{OF_COUNTS} a.h5ad --data.sheet raw.X").succeeded()
    with pytest.raises(
        InputError, match=r'adata.raw, or in a layer: AnnData\(adata.layers\["counts"\], adata.obs, adata.var'
    ):
        GoM(3, family="counts").fit(data)
    assert_fitted(AnnData(data.layers["counts"], data.obs, data.var))
    assert_fitted(data.raw)


def test_a_folder_of_several_runs():
    ten_x("geo", "GSM1_"), ten_x("geo", "GSM2_")
    refused(f"{OF_COUNTS} geo", "'GSM2_matrix.mtx.gz'. Name one")
    np.testing.assert_array_equal(read_table("geo/GSM2_matrix.mtx.gz"), COUNTS)


def test_features_that_a_new_file_lacks_can_be_read_either_way():
    model = GoM(3, family="counts").fit(TABLE)
    model.save("model.safetensors")
    zeros, empty = (TABLE.assign(**dict.fromkeys(GENES[:20], value)) for value in (0, np.nan))
    TABLE.iloc[:, 20:].to_csv("fewer.csv"), zeros.to_csv("zeros.csv"), empty.to_csv("empty.csv")
    assert "write 0 for them, or add --absent zero" in run(f"{PREDICT} fewer.csv").succeeded().err
    for flags, meant in [
        ("fewer.csv", empty),
        ("empty.csv", empty),
        ("fewer.csv --absent unmeasured", empty),
        ("fewer.csv --absent zero", zeros),
        ("zeros.csv", zeros),
    ]:
        run(f"{PREDICT} {flags}").succeeded()
        np.testing.assert_allclose(table("scores.csv"), model.transform(meant).cpu(), atol=1e-6)
    TABLE.T.to_csv("turned.csv")
    refused(f"{PREDICT} turned.csv", "--data.transpose true")
    assert not run(f"{PREDICT} turned.csv --data.transpose true").succeeded().err


def test_a_code_for_a_missing_genotype():
    pd.DataFrame(COPIES, PEOPLE, MARKERS).fillna(-9).to_csv("a.csv")
    flag = re.search(r"--data.missing_values '.*'", refused(f"{OF_COPIES} a.csv", "the row 'p0'"))[0]
    run(f"{OF_COPIES} a.csv {flag}").succeeded()
    assert_fitted(COPIES, "dosage")


def test_a_word_among_a_predictors_numbers():
    bed("a.bed", pheno=["unknown", *(f"{170 + n / 7:.2f}" for n in range(61))])
    refused(f"{OF_COPIES} a.bed --data.predictors pheno", "'unknown'", "--data.missing_values")
    run(f"{OF_COPIES} a.bed --data.predictors pheno --data.missing_values '[unknown]'").succeeded()
    assert table("run/effects.csv").index.tolist() == ["pheno"] * 3


def test_a_run_on_genotypes_names_its_alleles_and_writes_what_admixture_does():
    Path("run").mkdir()
    for name in ("torchgom.4.Q", "a.4.Q"):
        Path("run", name).touch()
    run(f"{OF_COPIES} {bed('a.bed', alleles=['AG', 'TC'] * 60)}").succeeded()
    assert {name for name in names("run") if name.endswith(("Q", "P"))} == {"a.4.Q", "torchgom.3.Q", "torchgom.3.P"}
    profiles = table("run/item_probs.csv")
    assert profiles.loc["rs1", ["counted_allele", "other_allele"]].tolist() == ["T", "C"]
    np.testing.assert_allclose(np.loadtxt("run/torchgom.3.Q"), table("run/memberships.csv"), atol=1e-6)
    np.testing.assert_allclose(np.loadtxt("run/torchgom.3.P"), 1 - profiles.iloc[:, :3], atol=1e-6)

    shutil.copy("run/item_probs.csv", "panel.csv"), shutil.copy("run/model.safetensors", ".")
    bed("b.bed", 2 - COPIES, ["GA", "CT"] * 60)
    assert "120 swapped" in run(f"{PREDICT} b.bed").succeeded().err
    np.testing.assert_allclose(
        table("scores.csv"), torchgom.load("model.safetensors").transform(COPIES).cpu(), atol=1e-5
    )
    assert "120 swapped" in run(f"{OF_COPIES} b.bed --data.profiles_path panel.csv").succeeded().err
    np.testing.assert_allclose(table("run/item_probs.csv").iloc[:, :3], 1 - profiles.iloc[:, :3], atol=1e-6)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_the_command_that_converts_a_vcf():
    calls = pd.DataFrame(COPIES.T, columns=PEOPLE).map({0: "0/0", 1: "0/1", 2: "1/1"}.get).fillna("./.")
    sites = {"#CHROM": "scaffold_1", "POS": range(1, 121), "ID": MARKERS, "REF": "G", "ALT": "A"}
    sites = pd.DataFrame(sites | dict.fromkeys(["QUAL", "FILTER", "INFO"], ".") | {"FORMAT": "GT"})
    Path("a b.vcf").write_text("##fileformat=VCFv4.2\n" + sites.join(calls).to_csv(sep="\t", index=False))
    subprocess.run(shlex.split(refused(f"{OF_COPIES} 'a b.vcf'").split("`")[1]), check=True, capture_output=True)
    np.testing.assert_array_equal(read_table("a b.bed"), COPIES)


def test_a_failed_annotation_costs_no_other_result(monkeypatch):
    def fail(original, copy, *_):
        copy.write_text("a part")
        raise RuntimeError("Can't decrement id ref count")

    cells().write_h5ad("a.h5ad")
    with monkeypatch.context() as patched:
        patched.setattr(trainer, "annotate", fail)
        message = run(f"{OF_COUNTS} a.h5ad --annotate").message(1)
    assert "annotated.h5ad could not be written" in message
    assert_fitted()
    assert not [name for name in names("run") if "annotated" in name]
    run(f"{OF_COUNTS} a.h5ad --annotate").succeeded()
    assert "annotated.h5ad" in names("run")


def test_a_million_draws_are_refused_and_twenty_are_not():
    model = GoM(3, family="counts", method="bayes").fit(COUNTS)
    with pytest.raises(InputError, match="Ask for fewer: 5 to 20"):
        model.sample_memberships(10**6)
    assert model.sample_memberships(20).shape == (20, 60, 3)
