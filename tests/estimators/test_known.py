"""Given profiles, labelled subjects and an earlier model, for every family and method."""

import functools

import designs
import numpy as np
import pandas as pd
import pytest
import torch
from samples import of_family

import torchgom
from torchgom import GoM, GoMWarning, InputError, MembershipLayer, metrics
from torchgom.families import FAMILIES
from torchgom.linalg.simplex import project_in_metric
from torchgom.sklearn import GoMTransformer

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")

KINDS = {f"{x.name}-{x.link}-{method}": (x, method) for x in FAMILIES for method in x.methods}
each_kind = pytest.mark.parametrize("kind", KINDS)


def model_of(kind, k=3, alpha=0.5):
    family, method = KINDS[kind]
    return GoM(k, alpha, family=family.name, link=family.link, method=method)


@functools.cache
def waves(kind):
    """A fit to a first wave, with its profiles in the true order, and the data of a second."""
    responses, covariates, truth = of_family(KINDS[kind][0], 500, 24)
    first = model_of(kind).fit(responses[:250], covariates[:250])
    order = designs.Sample(None, None, truth[:250], None).order(first.memberships_)
    return first, order, responses[250:], covariates[250:], truth[250:]


def error(model, truth):
    """With the profiles in the order that they have."""
    return np.abs(model.memberships_.numpy() - truth).mean()


@each_kind
@pytest.mark.parametrize("n_given", [1, 3])
def test_given_profiles_are_held_and_come_first(kind, n_given, tmp_path):
    first, order, responses, covariates, truth = waves(kind)
    chosen = [2, 0, 1][:n_given]
    given = first.item_probs_[:, order[chosen]]
    model = model_of(kind).fit(responses, covariates, profiles=given)
    torch.testing.assert_close(model.item_probs_[:, :n_given], given, atol=1e-6, rtol=1e-6)
    found = np.abs(model.memberships_[:, :n_given].numpy() - truth[:, chosen]).mean()
    assert (
        found < 1.35 * np.abs(first.transform(responses, covariates).numpy()[:, order] - truth).mean(0)[chosen].mean()
    )
    assert metrics.mae(model.memberships_, truth) < 0.2  # chance is 0.26

    model.save(tmp_path / "model.safetensors")
    again = torchgom.load(tmp_path / "model.safetensors")
    assert again.fitted.origins.n_given == n_given
    assert torch.equal(again.predict_proba(responses, covariates), model.predict_proba(responses, covariates))
    assert (again.transform(responses, covariates) - model.memberships_).abs().mean() < 0.02


@each_kind
def test_labelled_subjects_are_pure_and_name_their_profiles(kind):
    _, _, responses, covariates, truth = waves(kind)
    labels = np.array([None] * len(truth), object)
    labels[truth[:, 2] > 0.9], labels[truth[:, 0] > 0.9] = "alpine", "coastal"
    model = model_of(kind).fit(responses, covariates, labels=labels)
    memberships = model.to_frames()["memberships"]
    assert list(memberships) == ["alpine", "coastal", "profile_3"]
    assert all((memberships[name][labels == name] == 1).all() for name in ("alpine", "coastal"))
    assert error(model, truth[:, [2, 0, 1]]) < 1.15 * metrics.mae(
        model_of(kind).fit(responses, covariates).memberships_, truth
    )


@each_kind
def test_a_fit_keeps_the_order_and_the_names_of_an_earlier_one(kind):
    first, order, responses, covariates, truth = waves(kind)
    turned = first.to_frames()["item_probs"].iloc[:, order[[1, 2, 0]]].set_axis(["a", "b", "c"], axis=1)
    earlier = model_of(kind).fit(responses[:100], covariates[:100], profiles=turned)
    model, fresh = (model_of(kind, "auto" if x else 3).fit(responses, covariates, init=x) for x in (earlier, None))
    assert list(model.to_frames()["item_probs"]) == ["a", "b", "c"]
    assert error(model, truth[:, [1, 2, 0]]) < 1.15 * metrics.mae(fresh.memberships_, truth)
    assert not torch.allclose(model.item_probs_, earlier.item_probs_, rtol=1e-3)  # it is a start, and is not held


def test_an_earlier_model_saves_most_iterations_and_follows_a_wave_that_changed():
    data = torchgom.simulate(2000, 40, 5, 3, seed=1)
    responses, covariates = data.responses.clone(), data.covariates
    responses[1000:, :8] = 1 - responses[1000:, :8]
    earlier = GoM(3, method="bayes").fit(responses[:1000], covariates[:1000])
    same, fresh = (GoM(3, method="bayes").fit(responses[:1000], covariates[:1000], init=x) for x in (earlier, None))
    assert 2 * same.diagnostics()["convergence"]["iterations"] < fresh.diagnostics()["convergence"]["iterations"]
    warm, fresh = (GoM(3, method="bayes").fit(responses[1000:], covariates[1000:], init=x) for x in (earlier, None))
    assert metrics.mae(warm.memberships_, fresh.memberships_) < 0.015
    assert (warm.item_probs_[:8] + earlier.item_probs_[:8] - 1).abs().mean() < 0.08


@pytest.mark.parametrize("seed", [0, 1])
def test_mixed_spots_come_near_the_floor(seed):
    spots = designs.mixed_spots(seed=seed)
    floor = designs.floor_of_spots(spots, 10_000)

    def with_given(count, method):
        given = spots.item_probs[:, :count] if count else None
        return GoM(4, family="counts", method=method).fit(spots.responses, profiles=given)

    assert all(error(with_given(4, method), spots.memberships) < 1.1 * floor for method in ("spectral", "bayes"))
    assert error(with_given(3, "bayes"), spots.memberships) < 0.6 * spots.error(with_given(0, "bayes").memberships_)


@pytest.mark.parametrize(
    ("method", "n_given", "most"), [("spectral", 4, 0.07), ("bayes", 4, 0.055), ("bayes", 3, 0.06)]
)
def test_the_factors_of_another_platform_are_learned(method, n_given, most):
    spots = designs.mixed_spots(effect=0.7)
    model = GoM(4, family="counts", method=method).fit(spots.responses, profiles=spots.item_probs[:, :n_given])
    assert error(model, spots.memberships) < most
    np.testing.assert_allclose(model.item_probs_[:, :n_given], spots.item_probs[:, :n_given], rtol=1e-5)
    common = spots.responses.sum(0) > 100
    expected = 300 * model.predict_proba(spots.responses).sum(0).numpy()
    np.testing.assert_allclose(expected[common], spots.responses.sum(0)[common], rtol=0.15)


@pytest.mark.parametrize("method", ["spectral", "bayes"])
@pytest.mark.parametrize("n", [1, 3])
def test_fewer_subjects_than_given_profiles(method, n):
    spots = designs.mixed_spots(n, depth=5000)
    model = GoM(4, family="counts", method=method).fit(spots.responses, profiles=spots.item_probs)
    assert error(model, spots.memberships) < 0.03


def test_intervals_effects_and_refits_know_what_the_fit_knew():
    data = designs.counts(300, 60, concentration=2.0)
    labels = np.where(data.memberships[:, 2] > 0.75, "third", None)
    model = GoM(3, 0, family="counts", method="bayes").fit(data.responses, profiles=data.item_probs)
    lower, upper = (end.numpy() for end in model.membership_intervals())
    assert 0.85 < ((lower <= data.memberships) & (data.memberships <= upper)).mean() < 0.95
    effects = model.effects(data.responses, predictors=pd.Series(data.memberships[:, 0], name="first"))
    assert (effects["lower"] < [1, -0.5, -0.5]).all()
    assert (effects["upper"] > [1, -0.5, -0.5]).all()

    given = pd.DataFrame(data.item_probs[:, :2], columns=["first", "second"])
    model = GoM(3, family="counts").fit(data.responses, profiles=given, labels=labels)
    errors = model.bootstrap(data.responses, n_replicates=3).groupby("profile")["se"].max()
    assert errors["first"] < 1e-9 < 1e-4 < errors["third"]
    assert list(model.stability(data.responses, n_splits=1).index) == list(model.summary(1)["profile"])
    with pytest.raises(InputError, match="fitted with labels"):
        model.stability(data.responses[:100])
    with pytest.raises(InputError, match="labels or batch"):
        MembershipLayer(model).refit(data.responses)
    layer = MembershipLayer(GoM(3, family="counts").fit(data.responses, profiles=given)).refit(data.responses[:200])
    np.testing.assert_allclose(layer.item_probs.detach()[:, :2], given, rtol=1e-6)


@pytest.mark.parametrize(("family", "design"), [("counts", designs.counts), ("dosage", designs.genotypes)])
def test_wrong_labels_are_named_and_right_ones_are_not(family, design):
    responses, _, truth, _ = vars(design(300, 300)).values()
    frame = pd.DataFrame(responses, index=[f"s{at}" for at in range(300)])
    labels = pd.Series(np.where(truth.max(1) > 0.9, truth.argmax(1), -1), frame.index)
    notes = GoM(3, family=family).fit(frame, labels=labels).diagnostics()["warnings"]
    assert not [note for note in notes if "labels" in note]
    first, second = labels.index[labels == 0][0], labels.index[labels == 2][0]
    labels[[first, second]] = 1
    with pytest.warns(GoMWarning, match="2 of the .* labels may be wrong") as caught:
        GoM(3, family=family, method="bayes").fit(frame, labels=labels)
    text = " ".join(str(one.message) for one in caught)
    assert f"'{first}' (labelled 1, like 0)" in text
    assert f"'{second}' (labelled 1, like 2)" in text


def test_the_spectral_vertices_are_the_labelled_subjects_centres():
    """With no noise, any centres are a simplex, of which the memberships are the coordinates."""
    rng = np.random.default_rng(0)
    truth, item_probs = np.vstack([np.eye(3).repeat(2, 0), rng.dirichlet([2] * 3, 50)]), rng.uniform(0.3, 0.7, (20, 3))
    labels, scatter = np.r_[[2, 2, 0, 0, 1, 1], np.full(50, -1)], np.zeros_like(truth)
    scatter[:2] = [[0.1, -0.1, 0], [-0.1, 0.1, 0]]
    model = GoM(3, subspace="svd").fit((truth + scatter) @ item_probs.T, labels=labels)
    np.testing.assert_allclose(model.memberships_, truth[:, [1, 2, 0]], atol=1e-8)


@pytest.mark.parametrize("method", ["spectral", "bayes"])
def test_every_subject_may_be_labelled(method):
    data = designs.genotypes(60, 300, concentration=0.01)
    model = GoM(3, family="dosage", method=method).fit(data.responses, labels=data.memberships.argmax(1))
    assert np.abs(model.transform(data.responses).numpy() - data.memberships).mean() < 0.06


def test_a_rule_for_k_leaves_room_for_what_is_known():
    spots = designs.mixed_spots(100, 100, depth=20)
    assert GoM("auto", family="counts").fit(spots.responses, profiles=spots.item_probs).n_profiles_ == 4


def test_the_projection_in_a_metric_is_the_nearest_point_of_a_fine_grid():
    rng, plane = np.random.default_rng(0), np.eye(3) - 1 / 3
    points, roots = rng.normal(size=(20, 3)) @ plane / 2 + 1 / 3, plane @ (rng.normal(size=(20, 3, 3)) + 2 * np.eye(3))
    covariance = roots @ roots.transpose(0, 2, 1)
    grid = np.array([(a, b, 300 - a - b) for a in range(301) for b in range(301 - a)]) / 300
    gaps = grid - points[:, None]
    nearest = grid[(gaps @ np.linalg.pinv(covariance, 1e-9) * gaps).sum(2).argmin(1)]
    np.testing.assert_allclose(project_in_metric(*map(torch.tensor, (points, covariance))), nearest, atol=0.01)


def test_the_transformer_reads_labels_and_batches_from_columns():
    data = designs.batches(150, 60)
    frame = pd.DataFrame(data.responses).add_prefix("gene")
    labels = pd.Series(np.where(data.memberships[:, 1] > 0.9, "glia", None))
    given = pd.DataFrame({"neuron": data.item_probs[:, 0]}, index=frame.columns)
    model = GoM(4, family="counts").fit(frame, profiles=given, labels=labels, batch=data.batch)
    table = frame.assign(kind=labels, run=data.batch)
    transformer = GoMTransformer(4, family="counts", profiles=given, labels="kind", batch="run").fit(table)
    assert list(transformer.get_feature_names_out()) == ["neuron", "glia", "profile_3", "profile_4"]
    np.testing.assert_allclose(transformer.transform(table), model.transform(frame, batch=data.batch), atol=1e-6)
    assert transformer.score(table) == pytest.approx(model.score(frame, batch=data.batch))


@pytest.mark.parametrize(("n_given", "seed"), [(1, 0), (2, 4)])
def test_a_small_part_of_a_reference_from_another_platform_beats_none(n_given, seed):
    spots = designs.mixed_spots(effect=0.7, seed=seed)
    model = GoM(4, family="counts", method="bayes").fit(spots.responses, profiles=spots.item_probs[:, :n_given])
    assert spots.error(model.memberships_) < 0.08  # 0.11 without it


def test_free_vertices_stay_in_place_among_deep_and_unequal_mixtures():
    rng, item_probs = np.random.default_rng(0), designs.mixed_spots().item_probs
    truth = rng.dirichlet([1, 2, 3, 8], 300)
    counts = rng.multinomial(2000, truth @ item_probs.T)
    assert error(GoM(4, family="counts", method="bayes").fit(counts, profiles=item_probs[:, :3]), truth) < 0.035


def test_very_deep_counts_keep_their_precision_in_float32():
    spots = designs.mixed_spots(60, 300, depth=10**7)
    assert error(GoM(4, family="counts").fit(spots.responses, profiles=spots.item_probs), spots.memberships) < 0.002
