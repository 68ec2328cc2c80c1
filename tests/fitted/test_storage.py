import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from samples import FIXTURES, survey

import torchgom
from torchgom import GoM, InputError
from torchgom.fitted.storage import FORMAT_VERSION, checksum

METHODS = {"spectral": {"alpha": [0, 0.5]}, "bayes": {"alpha": 0.5}, "jml": {}}


@pytest.fixture(scope="module")
def model():
    return GoM(3, [0, 0.5], n_folds=3, seed=4).fit(*survey())


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_saved_model_comes_back_whole(model, path):
    loaded = torchgom.load(path)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert (loaded.alpha, loaded.alpha_, loaded.n_folds, loaded.seed) == ([0, 0.5], model.alpha_, 3, 4)
    assert loaded.diagnostics() == model.diagnostics()
    assert torch.equal(loaded.transform(*survey(seed=1)), model.transform(*survey(seed=1)))
    for name, frame in model.to_frames().items():
        pd.testing.assert_frame_equal(loaded.to_frames()[name], frame)
    assert list(path.parent.iterdir()) == [path]


def test_a_model_to_share_holds_nothing_of_its_subjects(model, path):
    model.save(path, memberships=False)
    shared = torchgom.load(path)
    assert b"00017" not in path.read_bytes()
    assert all(len(model.memberships_) not in value.shape for value in load_file(path).values())
    assert torch.equal(shared.transform(*survey()), model.transform(*survey()))
    assert list(shared.to_frames()) == ["item_probs", "covariate_means"]
    with pytest.raises(InputError, match="saved without its training subjects"):
        _ = shared.memberships_


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    before = path.read_bytes()

    def fill_the_disk(self, data):
        with self.open("wb") as file:
            file.write(data[:100])
        raise OSError("no space left")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(path, memberships=False)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def rewrite(path, change, version=FORMAT_VERSION):
    tensors = change({name: value.clone() for name, value in load_file(path).items()})
    save_file(tensors, path, {"format": "torchgom", "format_version": str(version), "sha256": checksum(tensors)})


DAMAGE = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-50]), "truncated"),
    "empty": (lambda path: path.write_bytes(b""), "truncated"),
    "a pickle": (lambda path: torch.save({"a": 1}, path), "not a torchgom model"),
    "foreign": (lambda path: save_file({"weight": torch.ones(2)}, path), "not a torchgom model"),
    "absent": (lambda path: path.unlink(), "no model file"),
    "newer": (lambda path: rewrite(path, dict, FORMAT_VERSION + 1), "Upgrade torchgom"),
    "incomplete": (lambda path: rewrite(path, lambda t: {k: v for k, v in t.items() if "weights" not in k}), "lacks"),
    "bad header": (lambda path: rewrite(path, lambda t: t | {"_header": t["_header"][:40].clone()}), "corrupt"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_or_foreign_file_is_refused(kind, path):
    damage, message = DAMAGE[kind]
    damage(path)
    with pytest.raises(InputError, match=message):
        torchgom.load(path)


def test_no_flipped_bit_goes_unnoticed(path):
    """Half are in the table of contents, which is a small part of the file."""
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    n_contents = 8 + int.from_bytes(whole[:8], "little")
    for place in [*rng.integers(n_contents, size=150), *rng.integers(len(whole), size=150)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="corrupt|not a torchgom model|format version"):
            torchgom.load(path)


@pytest.mark.parametrize("version", range(8, FORMAT_VERSION + 1))
def test_a_model_opens_with_its_alleles_and_ids(version):
    folder = FIXTURES / f"format{version}"
    wanted, model = (
        json.loads((folder / "expected.json").read_text())["alleles"],
        torchgom.load(folder / "alleles.safetensors"),
    )
    with pytest.warns(torchgom.GoMWarning, match="12 swapped"):
        scores = model.transform(torchgom.read_table(folder / "swapped.raw"))
    np.testing.assert_allclose(scores.cpu(), wanted["scores"], atol=1e-6)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("method", METHODS)
def test_a_model_of_every_released_format_opens_and_scores_as_it_did(method, version):
    """The fixtures are never made again: they stand for the files that users hold."""
    folder = FIXTURES / f"format{version}"
    with safe_open(folder / f"{method}.safetensors", "pt") as file:
        assert file.metadata()["format_version"] == str(version)
    model, wanted = (
        torchgom.load(folder / f"{method}.safetensors"),
        json.loads((folder / "expected.json").read_text())[method],
    )
    new = pd.read_csv(folder / "new.csv", index_col=0)
    np.testing.assert_allclose(model.transform(new, new).cpu(), wanted["scores"], atol=1e-6)
    np.testing.assert_allclose(model.memberships_[:3].cpu(), wanted["memberships"], atol=1e-6)
    assert model.to_frames()["memberships"].index[0] == "00000"
    assert (model.alpha_, model.diagnostics()["identifiable"]) == (wanted["alpha"], wanted["identifiable"])
    if method == "bayes":
        np.testing.assert_allclose(model.membership_intervals()[0][:3].cpu(), wanted["lower"], atol=1e-6)
    if "probs" in wanted:
        np.testing.assert_allclose(model.predict_proba(new, new).cpu()[:, :3], wanted["probs"], atol=1e-6)
    if "log_prob" in wanted:
        np.testing.assert_allclose(model.log_prob(new, new).cpu(), wanted["log_prob"], atol=1e-5)
    if method == "bayes":  # formats before 6 lack only the uncertainty of the vertices
        posterior = model.posterior(new, new)
        np.testing.assert_allclose(posterior.mean.cpu(), wanted["scores"], atol=1e-6)
        assert version < 6 or np.allclose(posterior.variance.cpu(), wanted["variance"], atol=1e-6)


FIRST_VERSIONS = {"logit": 2, "counts": 2, "dosage": 2, "gaussian": 3}


@pytest.mark.parametrize(
    ("name", "version"), [(name, x) for name, first in FIRST_VERSIONS.items() for x in range(first, FORMAT_VERSION + 1)]
)
def test_the_kinds_of_model_that_later_formats_added_score_as_they_did(name, version):
    folder = FIXTURES / f"format{version}"
    wanted, model = (
        json.loads((folder / "expected.json").read_text())[name],
        torchgom.load(folder / f"{name}.safetensors"),
    )
    given = np.array(wanted["responses"]), {view: np.array(x) for view, x in wanted["views"].items()}
    np.testing.assert_allclose(model.transform(*given).cpu(), wanted["scores"], atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(*given).cpu()[:, :3], wanted["probs"], atol=1e-6)
    if "variance" in wanted:
        np.testing.assert_allclose(model.posterior(*given).variance.cpu(), wanted["variance"], atol=1e-6)


@pytest.mark.parametrize("version", range(5, FORMAT_VERSION + 1))
def test_a_trained_bayes_layer_scores_as_it_did_also_when_it_is_saved_again(version):
    """Before format 6 its linear term was added to the memberships, and its shift to each level's log odds."""
    saved = load_file(FIXTURES / f"format{version}" / "layer.safetensors")
    state = {name.removeprefix("layer."): value for name, value in saved.items() if name.startswith("layer.")}
    for _ in range(2):
        layer = torchgom.MembershipLayer(GoM(3))
        layer.load_state_dict(state)
        scores, state = layer(saved["responses"], saved["covariates"]), layer.state_dict()
        found = [scores, layer.item_probs, layer.reconstruction_loss(saved["responses"], scores)]
        torch.testing.assert_close(found, [saved[name] for name in ("scores", "item_probs", "loss")])
        torch.testing.assert_close(layer.posterior(saved["responses"], saved["covariates"]).mean, scores)


def test_an_older_model_of_counts_scores_the_same_after_it_is_saved_again(tmp_path):
    wanted = json.loads((FIXTURES / "format3" / "expected.json").read_text())["counts"]
    torchgom.load(FIXTURES / "format3" / "counts.safetensors").save(tmp_path / "again.safetensors")
    given = np.array(wanted["responses"]), {view: np.array(x) for view, x in wanted["views"].items()}
    model = torchgom.load(tmp_path / "again.safetensors")
    np.testing.assert_allclose(model.transform(*given).cpu(), wanted["scores"], atol=1e-6)
    np.testing.assert_allclose(model.log_prob(*given).cpu(), wanted["log_prob"], atol=1e-5)


def test_a_chosen_model_opens_with_its_arguments_candidates_stability_and_summary():
    wanted = json.loads((FIXTURES / "format5" / "expected.json").read_text())["logit"]
    model = torchgom.load(FIXTURES / "format5" / "logit.safetensors")
    assert (model.n_profiles, model.method, model.method_, model.link_) == ([2, 3], "auto", "bayes", "logit")
    assert all(model.diagnostics()[name] == wanted[name] for name in ("candidates", "stability"))
    np.testing.assert_allclose(model.summary(2).observed, wanted["observed"])


@pytest.mark.parametrize("version", range(7, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", ["known_spectral", "known_bayes"])
def test_a_model_opens_with_its_given_profiles_labels_and_batches(name, version):
    folder = FIXTURES / f"format{version}"
    wanted = json.loads((folder / "expected.json").read_text())[name]
    model, counts = torchgom.load(folder / f"{name}.safetensors"), np.array(wanted["responses"])
    np.testing.assert_allclose(model.transform(counts, batch=list("abc")).cpu(), wanted["scores"], atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(counts, batch=list("abc")).cpu()[:, :3], wanted["probs"], atol=1e-6)
    assert list(model.to_frames()["memberships"]) == ["given", "labelled", "profile_3"]
    assert model.fitted.origins.n_given == 1
    assert int((model.fitted.subjects.codes["labels"] == 1).sum()) == wanted["n_labelled"]


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_fit_starts_from_a_model_of_any_format(version):
    earlier = torchgom.load(FIXTURES / f"format{version}" / "bayes.safetensors")
    model = GoM(3, method="bayes", max_iter=3).fit(*survey(len(earlier.memberships_)), init=earlier)
    assert np.diag(np.corrcoef(model.memberships_.cpu().T, earlier.memberships_.cpu().T), 3).min() > 0.9
