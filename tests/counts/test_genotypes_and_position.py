import numpy as np
import pandas as pd
import pytest
import torch
from designs import Sample, counts, genotypes
from scipy import sparse

from torchgom import GoM, GoMWarning, InputError, neighbour_means
from torchgom import _tuning as tuning
from torchgom.encoding.table import as_table
from torchgom.families import FAMILIES, warn_of_another_family
from torchgom.linalg import tiles
from torchgom.linalg.subjects import Subjects


def test_bayes_improves_on_spectral_genotypes_with_gaps_and_its_intervals_cover():
    sample = genotypes(missing=0.1)
    start, model = (GoM(3, family="dosage", method=x).fit(sample.responses) for x in ("spectral", "bayes"))
    assert sample.error(model.memberships_) < 0.9 * sample.error(start.memberships_) < 0.04
    lower, upper = (end.numpy()[:, sample.order(model.memberships_)] for end in model.membership_intervals(0.9))
    assert 0.85 < ((lower <= sample.memberships) & (sample.memberships <= upper)).mean() < 0.95


@pytest.mark.filterwarnings("ignore:The model is not identifiable")
@pytest.mark.parametrize(
    ("family", "sample"), [("counts", counts(200, 3000, depth=100)), ("dosage", genotypes(200, 1000, drift=0.05))]
)
def test_few_subjects_with_many_weak_features_do_not_make_themselves_pure(family, sample):
    old, new = (Sample(sample.responses[x], None, sample.memberships[x], None) for x in (slice(100), slice(100, None)))
    start, model = (GoM(3, family=family, method=x).fit(old.responses) for x in ("spectral", "bayes"))
    assert old.error(model.memberships_) < old.error(start.memberships_)
    assert new.error(model.transform(new.responses)) < new.error(start.transform(new.responses))


def test_a_value_that_is_no_number_of_copies_is_refused():
    with pytest.raises(InputError, match=r"missing_values=\[9\]"):
        GoM(3, family="dosage").fit(np.nan_to_num(genotypes(20, 30, missing=0.1).responses, nan=9))


def test_tiled_products_are_the_dense_ones(monkeypatch):
    monkeypatch.setattr(tiles, "_LEAST_SIDE", 4)
    monkeypatch.setitem(tuning.CELLS, "cpu", 128)
    values = torch.from_numpy(counts(13, 37).responses)
    matrix = tiles.TiledMatrix.converting(values.int(), Subjects(13, values.device), torch.float64)
    torch.testing.assert_close(matrix.times(values[:2]), values[:2] @ values.T)
    torch.testing.assert_close(matrix.sum_over_subjects(values.T[:2]), values.T[:2] @ values)
    torch.testing.assert_close(matrix.row_gram, values @ values.T)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(("width", "depth"), [(30, 300), (2000, 100)])
def test_counts_under_the_default_family_are_noticed(container, width, depth):
    with pytest.warns(GoMWarning, match='family="counts"'):
        warn_of_another_family(FAMILIES[0], as_table(container(counts(50, width, depth=depth).responses), "responses"))


def test_rating_scales_are_not_taken_for_counts(recwarn):
    ratings = np.random.default_rng(0).choice([*range(11), 98, 99], (200, 40))
    warn_of_another_family(FAMILIES[0], as_table(ratings, "responses"))
    assert not recwarn


def test_neighbour_means_leave_out_the_subject_itself_and_those_with_no_place():
    found = neighbour_means([[1], [2], [4], [8], [16]], [[0, 0], [0, 0], [1, 0], [1.5, 0], [np.nan, 0]], 1)
    np.testing.assert_array_equal(found[:, 0], [2, 1, 8, 4, np.nan])
    with pytest.raises(InputError, match="fewer than the 2 subjects"):
        neighbour_means([[1], [2]], [[0, 0], [1, 1]])


def test_position_helps_shallow_counts():
    sample, places = counts(400, 200), np.column_stack(np.divmod(range(400), 20))
    bands = np.exp(2 * np.cos(np.hypot(*(places - 9.5).T)[:, None] / 2 + [0, 2.1, 4.2]))
    sample.memberships = bands / bands.sum(1, keepdims=True)
    shallow = np.random.default_rng(0).poisson(25 * sample.memberships @ sample.item_probs.T)
    first = GoM(3, family="counts", method="bayes").fit(shallow)
    second = GoM(3, family="counts", method="bayes").fit(shallow, neighbour_means(first.memberships_, places))
    assert sample.error(second.memberships_) < 0.85 * sample.error(first.memberships_)
