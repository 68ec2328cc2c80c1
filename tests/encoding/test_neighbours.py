import numpy as np
import pytest
from designs import counts

from torchgom import GoM, InputError, neighbour_means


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
