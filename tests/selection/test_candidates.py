"""method="auto", and a list of K."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from designs import counts, graded
from samples import arrays, encoded

from torchgom import GoM, GoMWarning, InputError, MembershipLayer, fitting
from torchgom.estimators.estimator import Estimator
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import Spectral
from torchgom.selection.candidates import Record


def rows(model):
    return {(x["n_profiles"], x["method"], x["link"]): x for x in model.diagnostics()["candidates"]}


@pytest.mark.filterwarnings("error")
def test_a_list_of_k_finds_the_true_one_by_each_models_own_held_out_error():
    data = arrays(500, 60, 10, 3, concentration=0.5)
    model, direct = GoM(range(2, 6), 0.5).fit(*data), GoM(3, 0.5).fit(*data)
    table = rows(model)
    assert (model.n_profiles_, [key[0] for key, row in table.items() if row["chosen"]]) == (3, [3])
    assert torch.equal(model.memberships_, direct.memberships_)
    assert table[3, "spectral", "identity"]["brier"] == pytest.approx(direct.diagnostics(*data)["held_out"]["brier"])
    assert table[2, "spectral", "identity"]["se"] > 0 == table[3, "spectral", "identity"]["se"]


def test_auto_takes_the_logit_link_for_steep_scales_and_a_layer_keeps_that_model():
    truth, rng = graded(400, 16, 2), np.random.default_rng(0)
    responses = np.digitize(3 * (truth.memberships - 0.5) @ truth.slopes.T + rng.logistic(size=(400, 16)), [-2, 0, 2])
    model = GoM(2, method="auto").fit(responses)
    assert (model.method, model.method_, model.link_) == ("auto", "bayes", "logit")
    assert list(rows(model)) == [(2, "spectral", "identity"), (2, "bayes", "identity"), (2, "bayes", "logit")]
    assert "method='bayes', family='categorical', link='logit'" in repr(model)
    with patch.object(fitting, "compare", side_effect=AssertionError):
        MembershipLayer(model).refit(responses)


def test_auto_tries_only_the_models_that_can_fit_the_data():
    sample = counts(100, 60, 2)
    model = GoM(2, method="auto", family="counts").fit(sample.responses, sample.covariates)
    assert [key[1:] for key in rows(model)] == [("spectral", "identity"), ("bayes", "identity")]


LOSSES = [0.2100, 0.2001, 0.2000, 0.1900]


@pytest.mark.parametrize(
    ("stability", "wanted"), [([1, 1, 1, 1], 5), ([1, 1, 1, 0.4], 3), ([1, 0.4, 1, 0.4], 4), ([0.4] * 4, 5)]
)
def test_the_simplest_that_is_as_good_and_replicates_is_chosen(stability, wanted, recwarn):
    finished = {}
    for k, loss, value in zip(range(2, 6), LOSSES, stability, strict=True):
        name = f"spectral (identity link, K = {k})"
        finished[name] = {"losses": [[loss / 4] * 4, [0.25 / 4] * 4], "weighting": [[], False]}
        finished |= {f"{name}, split {number}": [value] * k for number in range(2)}
    options = fitting.lay_out(encoded(arrays(50, 10, 0, 2)[0]), Settings.of(GoM([2, 3, 4, 5])))
    plan = fitting.begin(options, Record(finished))
    assert plan.estimator.settings.k == wanted
    assert any("None of the models" in str(x.message) for x in recwarn) == (max(stability) < 0.8)


def test_two_lucky_splits_do_not_pass_a_candidate_in_a_long_comparison():
    finished, values = {}, list(range(2, 9))
    for k in values:
        name, splits = f"spectral (identity link, K = {k})", [0.95, 0.95, 0.2 if k == 8 else 0.95]
        finished[name] = {"losses": [[(0.24 - k / 200) / 4] * 4, [0.25 / 4] * 4], "weighting": [[], False]}
        finished |= {f"{name}, split {number}": [value] * k for number, value in enumerate(splits)}
    options = fitting.lay_out(encoded(arrays(50, 10, 0, 2)[0]), Settings.of(GoM(values)))
    assert fitting.begin(options, Record(finished)).estimator.settings.k == 7


@pytest.mark.parametrize("raises", [False, True])
def test_a_candidate_that_breaks_down_is_left_out_and_said_to_be(raises):
    def broken(self, data, start):
        parameters = Estimator.trial(self, data, start)
        if self.settings.k > 2:
            return parameters
        if raises:
            raise torch.linalg.LinAlgError("singular")
        return replace(parameters, item_probs=parameters.item_probs * torch.nan)

    with patch.object(Spectral, "trial", broken), pytest.warns(GoMWarning, match=r"K = 2\) broke down"):
        assert GoM([2, 3]).fit(arrays(300, 60, 0, 3, concentration=0.3)[0]).n_profiles_ == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_profiles": []}, "a list of such numbers"),
        ({"n_profiles": [1, 2]}, "from 2"),
        ({"n_profiles": [2, 50], "method": "auto"}, "at most 40"),
        ({"n_profiles": 2, "method": "best"}, "'auto'"),
        ({"n_profiles": 2, "n_init": 0}, 'n_init .* or "auto"'),
        ({"n_profiles": 2, "max_iter": 2.5}, "max_iter .* or None"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises(InputError, match=message):
        GoM(**arguments)


def test_an_impossible_k_is_refused_before_any_fit():
    with patch.object(fitting, "compare", side_effect=AssertionError), pytest.raises(InputError, match="=12 is imposs"):
        GoM([2, 12]).fit(arrays(50, 10, 0, 2)[0])
