"""New genes, words and markers, matched by what they are."""

import json
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from designs import batches, counts
from lab import CELLS, COPIES, COUNTS, GENES, IDS, MARKERS, TABLE, bed, cells, raw
from samples import FIXTURES
from torch.testing import assert_close

import torchgom
from torchgom import GoM, GoMWarning, InputError, MembershipLayer, read_table
from torchgom.encoding.features import Features, match
from torchgom.sklearn import GoMTransformer

pytestmark = pytest.mark.filterwarnings("error::torchgom.GoMWarning", "ignore:Variable names are not unique")
METHODS = ["spectral", "bayes"]
ODD = np.arange(120) % 2 == 1


def places(ours, theirs):
    return match(ours, theirs, 100, ("the model", "the data")).places.tolist()


# Markers


@pytest.mark.parametrize(
    ("ours", "theirs", "fate"),
    [
        *[("A/G", own, "kept") for own in ("A/G", "a/g", "A/", "0/G", "./G", "T/C", "T/")],
        *[("A/G", own, "turned") for own in ("G/A", "G/", "0/A", "C/T", "C/")],
        *[("A/G", own, "gap") for own in ("A/C", "AT/G", "0/0", "1/2")],
        *[("A/T", "A/T", "kept"), ("A/T", "T/A", "gap"), ("C/G", "G/", "gap"), ("A/", "T/", "gap")],
        *[("A/", "G/", "turned"), ("0/G", "G/A", "turned"), ("AT/A", "A/AT", "turned"), ("I/D", "D/I", "turned")],
    ],
)
def test_what_becomes_of_each_pair_of_alleles(ours, theirs, fate):
    warnings.filterwarnings("ignore", "Some markers' alleles differ|Neither")
    found = match(Features(["rs1"], alleles=[ours]), Features(["rs1"], alleles=[theirs]), 100, ("ours", "theirs"))
    assert ("gap" if found.places[0] < 0 else "turned" if found.is_swapped[0] else "kept") == fate


def test_a_flipped_or_uncertain_strand_anywhere_puts_every_palindromic_marker_in_doubt():
    ours, theirs = (Features(["a", "b"], alleles=["A/T", other]) for other in ("A/G", "T/C"))
    with pytest.warns(GoMWarning, match="1 on the other strand.*1 A/T or C/G"):
        assert places(ours, theirs) == [-1, 1]
    ours, theirs = (Features(["a", "b", "c"], alleles=["A/T", other, "A/G"]) for other in ("C/G", "G/C"))
    with pytest.warns(GoMWarning, match="2 A/T or C/G"):
        assert places(ours, theirs) == [-1, -1, 2]


def test_two_raw_files_cannot_show_a_flipped_strand():
    with pytest.warns(GoMWarning, match="A/T or C/G|second alleles.*include-alt") as caught:
        assert places(Features(["a"], alleles=["A/"]), Features(["a"], alleles=["T/"])) == [-1]
    assert len(caught) == 2


def test_the_alleles_tell_apart_two_markers_of_one_site():
    ours, theirs = (Features(["rs1", "rs1-1"], ["rs1"] * 2, alleles=x) for x in (["C/A", "G/A"], ["G/A", "C/A"]))
    assert places(ours, theirs) == [1, 0]


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    return read_table(bed(tmp_path_factory.mktemp("panel") / "panel.bed"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gaps", [True, False])
def test_another_cohort_scores_as_if_it_were_written_as_the_panel(panel, method, gaps, tmp_path):
    warnings.filterwarnings("ignore", "(?!Some markers|The data lack|No alleles)")
    GoM(3, family="dosage", method=method).fit(panel).save(tmp_path / "model.safetensors")
    model, copies = torchgom.load(tmp_path / "model.safetensors"), COPIES if gaps else np.nan_to_num(COPIES)
    alleles = np.array(["AG", "GA", "TC", "CT"] * 29 + ["AC"] * 4)
    order = np.random.default_rng(0).permutation(np.arange(8, 120))
    written = np.where(ODD, 2 - copies, copies)[:, order]
    new = read_table(bed(tmp_path / "new.bed", written, list(alleles[order]), sid=np.array(MARKERS)[order]))
    plain = np.where((np.arange(120) < 8) | (alleles == "AC"), np.nan, copies)
    for call in (model.transform, model.forward, model.predict_proba, model.score):
        with pytest.warns(GoMWarning) as caught:
            assert_close(call(new), call(plain))
        differing, absent = (str(warning.message) for warning in caught)
        assert all(part in differing for part in ("54 swapped", "54 on the other strand", "4 with other alleles"))
        assert "lack 8 of the model's 120 markers" in absent


def test_a_raw_file_of_one_subject_needs_both_alleles(panel, tmp_path):
    """Where the subject is homozygous, PLINK counts the allele 0, and names the real one only if asked."""
    model, copies = GoM(3, family="dosage").fit(panel), np.nan_to_num(COPIES[:1])
    for name, endings in (("bare", ["0", "A", "0"]), ("whole", ["0(/G)", "A(/G)", "0(/A)"])):
        header = [f"{marker}_{endings[int(own)]}" for marker, own in zip(MARKERS, copies[0], strict=True)]
        row = (copies[0] == 1).astype(int).astype(str)
        (tmp_path / f"{name}.raw").write_text(
            f"FID IID PAT MAT SEX PHENOTYPE {' '.join(header)}\n0 p0 0 0 1 -9 {' '.join(row)}\n"
        )
    with pytest.raises(InputError, match="no allele named.*include-alt"):
        model.transform(read_table(tmp_path / "bare.raw"))
    with pytest.warns(GoMWarning, match="swapped"):
        assert_close(model.transform(read_table(tmp_path / "whole.raw")), model.transform(copies))


def test_a_code_for_a_gap_is_not_turned(panel, tmp_path):
    model = GoM(3, family="dosage").fit(panel, missing_values=[9])
    with pytest.warns(GoMWarning, match="120 swapped"):
        scores = model.transform(read_table(raw(tmp_path / "a.raw", np.nan_to_num(2 - COPIES, nan=9), "_G")))
    assert_close(scores, model.transform(panel))


def test_alleles_that_only_one_side_names_are_reported(panel):
    unnamed = pd.DataFrame(COPIES, columns=MARKERS)
    for fitted, new, side in [(COPIES, panel, "model"), (unnamed, panel, "model"), (panel, unnamed, "data")]:
        model = GoM(3, family="dosage").fit(fitted)
        with pytest.warns(GoMWarning, match=f"No alleles are named in the {side}"):
            assert_close(model.transform(new), model.transform(panel.to_numpy()))


@pytest.mark.parametrize("argument", ["profiles", "init"])
def test_given_and_earlier_profiles_are_turned(panel, argument, tmp_path):
    warnings.filterwarnings("ignore", "(?!Some markers)")
    earlier = GoM(3, family="dosage").fit(panel)
    given = {argument: earlier if argument == "init" else earlier.to_frames()["item_probs"]}
    new = read_table(bed(tmp_path / "new.bed", 2 - COPIES, "GA"))
    with pytest.warns(GoMWarning, match=f"between {argument} and the responses: 120 swapped"):
        model = GoM(3, family="dosage").fit(new, **given)
    assert_close(model.item_probs_, 1 - earlier.item_probs_, atol=1e-3, rtol=0)


# Genes


@pytest.fixture(scope="module")
def genes():
    return GoM(3, family="counts").fit(cells(names=["Twin", "Twin", *GENES[2:]], gene_ids=IDS))


def test_anndata_brings_its_names_and_is_not_changed(genes):
    data = cells(np.column_stack([COUNTS, np.full(60, 900)]), [*GENES, "CD3"], feature_types=["GEX"] * 80 + ["ADT"])
    with pytest.warns(GoMWarning, match="of the kind 'ADT'"):
        frames = GoM(3, family="counts").fit(data).to_frames()
    assert (list(frames["memberships"].index), list(frames["item_probs"].index), data.shape) == (CELLS, GENES, (60, 81))
    np.testing.assert_allclose(frames["memberships"], genes.memberships_.cpu(), atol=1e-5)


def test_views_backed_files_and_raw_are_taken_too(genes, tmp_path):
    data, wanted = cells(gene_ids=IDS), genes.transform(COUNTS)
    data.raw = data
    data.write_h5ad(tmp_path / "a.h5ad")
    dense = anndata.AnnData(COUNTS, data.obs, data.var)
    for given in (data[:, ::-1], data.raw, dense, anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")):
        assert_close(genes.transform(given), wanted)
    assert_close(genes.transform(read_table(tmp_path / "a.h5ad")), wanted)
    np.testing.assert_allclose(
        GoMTransformer(3, family="counts").fit(data).transform(data[:, ::-1]), wanted.cpu(), atol=1e-5
    )


def test_a_reference_and_a_map_may_come_from_anndata_or_from_a_file(genes, tmp_path):
    data, profiles = cells(), genes.to_frames()["item_probs"].set_axis(GENES).rename_axis("item")
    profiles.to_csv(tmp_path / "item_probs.csv")
    for given in (anndata.AnnData(profiles.T), read_table(tmp_path / "item_probs.csv")):
        model = GoM(3, family="counts").fit(data, profiles=given)
        assert_close(model.item_probs_, genes.item_probs_)
    data.obsm["spatial"] = np.column_stack(np.divmod(range(60), 8))
    drawn = (torchgom.plots.membership_map(model, x).collections[0] for x in (data[::-1], data.obsm["spatial"]))
    np.testing.assert_array_equal(*(spots.get_offsets() for spots in drawn))


def test_ids_outrank_symbols(genes):
    order, wanted = [1, 0, *range(79, 1, -1)], genes.transform(COUNTS)
    renamed = cells(COUNTS[:, order], ["Twin", "Twin", *GENES[2:]], gene_ids=[f"{IDS[at]}.7" for at in order])
    assert_close(genes.transform(renamed), wanted)
    assert_close(genes.transform(TABLE.set_axis(IDS, axis=1).iloc[:, order]), wanted)


def test_a_symbol_is_no_match_where_the_ids_differ_and_is_one_where_they_cannot_be_compared():
    ours = Features(["a", "b"], ["E1", "E2"])
    assert places(ours, Features(["b", "a"], ["E9", "E1"])) == [1, -1]
    assert places(ours, Features(["B", "a"], ["17", "18"])) == [1, 0]
    assert places(Features(["a", "b"]), Features(["E2", "E1"], symbols=["b", "a"])) == [1, 0]


def test_a_repeated_symbol_without_ids_is_reported(genes):
    twins = cells(names=["Twin", "Twin", *GENES[2:]])
    for model in (genes, GoM(3, family="counts").fit(twins)):
        with pytest.warns(GoMWarning, match="'Twin', 'Twin-1' seem to be one symbol"):
            assert_close(model.transform(twins), model.transform(COUNTS))
    with pytest.warns(GoMWarning, match="'a', 'a.1' seem"):
        assert places(Features(["a", "a.1"]), Features(["a", "a.1"])) == [0, 1]


def test_measurements_with_ids_are_matched_by_them():
    logs = np.log1p(COUNTS).astype(np.float32)
    model = GoM(3, family="gaussian").fit(cells(logs, gene_ids=IDS))
    with pytest.warns(GoMWarning, match="lack 1 of"):
        scores = model.transform(cells(logs[:, 1:], IDS[1:]))
    assert_close(scores, model.transform(np.where(np.arange(80) > 0, logs, np.nan)))


@pytest.fixture(scope="module")
def deep():
    """The first profile's markers are not measured."""
    rng = np.random.default_rng(0)
    profiles, memberships = rng.dirichlet([0.4] * 80, 3), rng.dirichlet([0.5] * 3, 400)
    table = pd.DataFrame(rng.multinomial(1000, memberships @ profiles), columns=GENES)
    models = {method: GoM(3, family="counts", method=method).fit(table[:300]) for method in METHODS}
    return models, table[300:], profiles[0] < 2 * profiles[1:].mean(0)


@pytest.mark.parametrize("method", METHODS)
def test_absent_genes_are_left_out_and_not_taken_for_zeros(deep, method):
    models, new, kept = deep
    model, emptied = models[method], new.where(np.broadcast_to(kept, new.shape))
    with pytest.warns(GoMWarning, match="renormalised.*write 0"):
        scores, probs = model.transform(new.loc[:, kept]), model.predict_proba(new.loc[:, kept])
    as_zeros, whole = model.transform(emptied.fillna(0)), model.transform(new)
    assert (scores - whole).abs().mean() < 0.03 < 0.15 < (as_zeros - whole).abs().mean()
    assert (probs - model.predict_proba(new)).abs().sum(1).mean() < 0.1
    for same in (model.transform(emptied), model(emptied.to_numpy()), MembershipLayer(model)(emptied)):
        assert_close(same, scores, atol=1e-5, rtol=0)
    shares = probs.cpu().numpy()[:, kept] / probs.cpu().numpy()[:, kept].sum(1, keepdims=True)
    by_hand = np.average(np.log(shares), weights=new.loc[:, kept])
    assert model.score(emptied) == pytest.approx(by_hand, abs=0.01)
    with pytest.raises(InputError, match="Pass the data that were fitted"):
        model.stability(new.loc[:, kept])


def test_the_posterior_without_some_genes_is_that_of_plain_integration(deep):
    models, new, kept = deep
    model, given = models["bayes"], new[:20].where(np.broadcast_to(kept, new[:20].shape))
    points = torch.tensor(np.random.default_rng(0).dirichlet(model.fitted.state["concentration"].cpu(), 50_000))
    shares, own = points @ model.item_probs_.cpu().double()[kept].T, torch.tensor(new[:20].to_numpy(float)[:, kept])
    logs = own @ (shares / shares.sum(1, keepdim=True)).log().T
    mean = logs.softmax(1) @ points
    sd = (logs.softmax(1) @ points.square() - mean.square()).sqrt()
    wanted = logs.logsumexp(1) - np.log(len(points)) + (own.sum(1) + 1).lgamma() - (own + 1).lgamma().sum(1)
    posterior = model.posterior(given)
    assert (posterior.mean.cpu() - mean).abs().mean() < 0.005
    assert 0.95 < (posterior.variance.cpu().sqrt() / sd).median() < 1.2
    assert (model.log_prob(given).cpu() - wanted).abs().mean() < 0.25


@pytest.mark.parametrize("method", METHODS)
def test_a_new_batch_may_lack_genes_too(method):
    warnings.simplefilter("ignore", GoMWarning)
    sample = batches(450, 200)
    table, is_new = pd.DataFrame(sample.responses).add_prefix("g"), sample.batch == 2
    model = GoM(4, family="counts", method=method).fit(table[~is_new], batch=sample.batch[~is_new])
    scores, whole = (model.transform(own, batch="new") for own in (table[is_new].iloc[:, 60:], table[is_new]))
    assert (scores - whole).abs().mean() < 0.05


@pytest.mark.parametrize("version", [2, 3, 7])
def test_a_model_of_an_earlier_format_leaves_genes_out_too(version):
    model = torchgom.load(FIXTURES / f"format{version}" / "counts.safetensors")
    views = json.loads((FIXTURES / f"format{version}" / "expected.json").read_text())["counts"]["views"]
    new = (model.item_probs_.cpu().float() @ (0.7 * torch.eye(3) + 0.1) * 5000).round().T.numpy()
    new[:, new[0].argmax()] = np.nan
    assert (
        model.transform(new, {name: np.nan * np.array(view) for name, view in views.items()}).diag() - 0.8
    ).abs().max() < 0.1


def test_a_table_of_just_the_words_that_occur_has_zeros_for_the_rest():
    table = pd.DataFrame(counts(200, 300).responses).add_prefix("w")
    model = GoM(3, family="counts").fit(table)
    for n in (1, 5, 30):
        words = table[:n].loc[:, table[:n].any()]
        with pytest.warns(GoMWarning, match="read as zeros.*columns of NaN"):
            assert_close(model.transform(words), model.transform(table[:n]))
    for panel in (table.iloc[:, :40], table[:5].iloc[:, 5:]):
        with pytest.warns(GoMWarning, match="read as not measured"):
            model.transform(panel)


def test_names_that_only_count_the_columns_or_that_share_nothing_are_refused():
    with pytest.raises(InputError, match="lack '79'"):
        GoM(3, family="counts").fit(pd.DataFrame(COUNTS)).transform(pd.DataFrame(COUNTS[:, 1:]))
    with pytest.raises(InputError, match="none of the model's features.*transpose"):
        GoM(3, family="counts").fit(TABLE).transform(TABLE.T)
