"""The logit link of method="bayes"."""

import numpy as np
import pandas as pd
import pytest
import torch
from designs import graded

from torchgom import GoM, GoMWarning, InputError
from torchgom import _tuning as tuning
from torchgom.metrics import align, mae

TRUTH = graded(600, 20)


def fit(responses, link="logit", **options):
    return GoM(3, method="bayes", link=link, **options).fit(responses)


@pytest.fixture(scope="module")
def model():
    return fit(TRUTH.responses)


def test_the_error_is_near_the_floor_and_the_intervals_cover(model):
    assert mae(model.memberships_, TRUTH.memberships) < 1.1 * mae(TRUTH.best(4000), TRUTH.memberships)
    order = align(model.memberships_, TRUTH.memberships)
    lower, upper = (end[:, order] for end in model.membership_intervals(0.9))
    assert 0.86 < ((lower <= TRUTH.memberships) & (TRUTH.memberships <= upper)).float().mean() < 0.94


def test_item_probs_are_those_of_a_pure_subject_whatever_the_seed(model):
    found = model.item_probs_[:, align(model.memberships_, TRUTH.memberships)].T.view(3, 20, 5)
    torch.testing.assert_close(found.sum(2), torch.ones(3, 20))
    assert (found - TRUTH.probabilities(torch.eye(3))).abs().mean() < 0.04
    assert mae(fit(TRUTH.responses, seed=7).item_probs_, model.item_probs_) < 0.005


def test_both_integrals_give_the_same_memberships_on_a_long_test(monkeypatch):
    truth, models = graded(300, 150), []
    for coarsest in (1e-9, 0.5):
        monkeypatch.setattr(tuning, "COARSEST", coarsest)
        models.append(fit(truth.responses))
    assert [model.fitted.choices["quadrature"] for model in models] == [False, True]
    floor = mae(truth.best(4000), truth.memberships)
    assert mae(models[0].memberships_, truth.memberships) < 1.1 * floor
    assert mae(*(model.memberships_ for model in models)) < 0.4 * floor


def test_the_profiles_are_counted_by_what_the_answers_measure(model):
    assert model.diagnostics()["identifiable"]
    with pytest.warns(GoMWarning, match="The data support K = 2"):
        fit(graded(400, 20, k=2).responses)


def test_the_held_out_score_prefers_the_true_link_and_adds_up_over_items(model):
    ours, other = (x.diagnostics(TRUTH.responses) for x in (model, fit(TRUTH.responses, "identity")))
    assert ours["held_out"]["item_means_brier"] == other["held_out"]["item_means_brier"]
    assert ours["held_out"]["brier"] < other["held_out"]["brier"] < ours["held_out"]["item_means_brier"]
    items = pd.DataFrame(ours["item_fit"])
    assert np.average(items["brier"], weights=items["n_held_out"]) == pytest.approx(ours["held_out"]["brier"])


def test_an_item_of_unknown_order_is_nominal_and_a_non_answer_is_off_the_scale():
    frame = pd.DataFrame(TRUTH.responses[:300, :10].numpy()).add_prefix("q")
    frame["q0"] = frame["q0"].map(dict(enumerate(["plum", "apple", "fig", "lime", "date"])))
    words = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
    frame["q1"] = frame["q1"].map(dict(enumerate(words))).mask(frame.index % 10 == 0, "Refused")
    with pytest.warns(GoMWarning) as caught:
        probs = fit(frame).to_frames()["item_probs"]
    assert any("not known for 'q0', so" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(probs.loc["q1=Refused"], 0.1, atol=0.01)
    np.testing.assert_allclose(probs.filter(like="q0=", axis=0).sum(), 1, atol=1e-5)


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize("kind", ["binary", "scales", "scales and a nominal item"])
def test_any_shift_leaves_a_likelihood_of_the_link_whose_factors_are_its_density(kind):
    """The scales are of unequal lengths, and one has a level off the scale."""
    frame = pd.DataFrame(TRUTH.responses[:200, :6].double().numpy()).clip(upper=1 if kind == "binary" else 4)
    if kind != "binary":
        words = dict(enumerate(["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]))
        frame[0], frame[1] = frame[0].clip(upper=1), frame[1].map(words).mask(frame.index % 10 == 0, "Refused")
    if "nominal" in kind:
        frame[2] = frame[2].map(dict(enumerate(["plum", "apple", "fig", "lime", "date"])))
    model = fit(frame)
    own, points = model.fitted.estimator.likelihood(model.fitted.parameters), model.memberships_[:20]
    shift = torch.randn(model.item_probs_.shape, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
    torch.testing.assert_close(own.shifted(0 * shift).mean(points), own.mean(points))

    moved, values = own.shifted(shift), own.values(model.scorer.without_covariates(frame[:30]).responses)
    (logs,) = moved.natural_parameters(points @ moved.coefficients.T)
    torch.testing.assert_close(moved.item_totals(logs.exp().T), torch.ones_like(logs.T))
    by_value, table, linear = moved.factors(values, points)
    assert (linear is None) == ("nominal" in kind)
    torch.testing.assert_close(by_value @ table + (0 if linear is None else linear @ points.T), values @ logs.T)
    (gradient,) = torch.autograd.grad((values @ logs.T).sum(), shift)
    assert gradient.isfinite().all()
    assert (gradient.abs().amax(1) > 1e-3).all()


@pytest.mark.parametrize("settings", [{}, {"method": "bayes", "family": "counts"}])
def test_the_link_is_refused_where_it_has_no_meaning(settings):
    with pytest.raises(InputError, match="link"):
        GoM(3, link="logit", **settings)
