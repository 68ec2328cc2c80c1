"""Whether profiles replicate, and the cause that is given where they do not."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from samples import arrays

from torchgom import GoM, GoMWarning, InputError, _tuning
from torchgom.encoding.observations import Observations, plain_part
from torchgom.estimators.bayes import Bayes
from torchgom.estimators.bayes.quadrature import Points
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects
from torchgom.selection import stability
from torchgom.selection.stability import SplitHalves, Stability

CPU = torch.device("cpu")


@pytest.mark.filterwarnings("error")
def test_it_is_the_correlation_of_fresh_fits_to_two_halves():
    responses, covariates = arrays(300, 60, 10, 3)
    model = GoM(3, 0.5, standardize=False).fit(responses, covariates)
    table, found = model.stability(responses, covariates, n_splits=2), []
    for number in range(2):
        in_first = np.random.default_rng([0, 13, number]).permutation(300) % 2 == 1
        halves = [GoM(3, 0.5, standardize=False).fit(responses[x], covariates[x]) for x in (in_first, ~in_first)]
        scores = [half.transform(responses, covariates).numpy().T for half in halves]
        matched = [own[np.corrcoef(model.memberships_.T, own)[:3, 3:].argmax(1)] for own in scores]
        found.append(np.corrcoef(*matched)[:3, 3:].diagonal())
    assert (list(table), list(table.index)) == (["correlation", "lowest"], ["profile_1", "profile_2", "profile_3"])
    np.testing.assert_allclose(table, np.column_stack([np.mean(found, 0), np.min(found, 0)]), atol=1e-6)


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_a_half_takes_no_more_quadrature_points_than_the_whole(monkeypatch):
    monkeypatch.setattr(_tuning, "MOST_POINTS", 256)  # the halves would be few enough for four times as many
    responses = arrays(400, 40, 0, 4, concentration=0.3)[0]
    model = GoM(4, method="bayes", max_iter=5).fit(responses)
    with patch.object(Points, "draw", wraps=Points.draw) as draw:
        model.stability(responses, n_splits=1)
    assert {call.args[1] for call in draw.call_args_list} == {256}


@pytest.mark.filterwarnings("ignore:The model is not identifiable")
def test_surplus_profiles_are_named_as_the_cause():
    responses = arrays(600, 80, 0, 3, concentration=0.3)[0]
    with pytest.warns(GoMWarning, match="do(es)? not replicate.*too many profiles.*Try n_profiles=3"):
        assert GoM(5).fit(responses).stability(responses).correlation.min() < 0.8


def test_a_simplex_that_turns_is_told_from_noise():
    angles, z = (
        torch.arange(3.0)[:, None] * 2 * np.pi / 3,
        torch.from_numpy(np.random.default_rng(0).normal(size=(2, 5000))),
    )
    first, second = (1 / 3 + 0.1 * ((angles + x).cos() * z[0] + (angles + x).sin() * z[1]) for x in (0, np.pi / 3))
    found = Stability.of([stability._compared(first, second, first, Subjects(5000, CPU))], 5000)
    np.testing.assert_allclose([*found.correlation, *found.canonical], [0.5, 0.5, 0.5, 1, 1], atol=0.06)
    assert "a simplex that can turn" in found.warning(Bayes.words, ["a", "b", "c"])
    # Halves that agree with each other do not vouch for a fit that differs from both.
    found = Stability.of([stability._compared(first, first, second, Subjects(5000, CPU))], 5000)
    assert "between this fit and fresh fits" in found.warning(Bayes.words, ["a", "b", "c"])


def numbered(subjects):
    rows = torch.arange(subjects.n, dtype=torch.float64)[:, None]
    return Observations(plain_part(DataMatrix.of(rows, subjects), False), None)


def test_a_cluster_stays_in_one_half_and_repeated_rows_are_dealt_out():
    rng, subjects, clusters = np.random.default_rng(0), Subjects(60, CPU), np.arange(60) // 5
    halves = stability._halves(numbered(subjects), clusters, rng, 2)
    first, second = ({*clusters[x.responses.matrix.block(slice(0, 30))[:, 0].int()]} for x in halves)
    assert (len(first), len(second), first & second) == (6, 6, set())
    halves = stability._halves(numbered(subjects.weighted(subjects.ones(60) * 100, None)), None, rng, 2)
    assert (halves[0].subjects.weights + halves[1].subjects.weights).tolist() == [100] * 60
    assert 3 < halves[0].subjects.weights.std() < 7


def test_large_data_are_sampled_only_where_it_was_not_asked_for():
    data = numbered(Subjects(100_000, CPU))
    assert [SplitHalves(data, 0, bounded=x).data.subjects.n for x in (True, False)] == [20_000, 100_000]


def test_too_few_subjects_or_splits_are_refused():
    responses = arrays(200, 40, 0, 3)[0]
    model = GoM(3).fit(responses)
    with pytest.raises(InputError, match="only 3 subjects, for 3 profiles"):
        model.stability(responses[:6])
    with pytest.raises(InputError, match="n_splits must be"):
        model.stability(responses, n_splits=0)
