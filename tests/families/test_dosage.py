import numpy as np
import pandas as pd
import pytest
from designs import Sample, counts, genotypes
from scipy import sparse

from torchgom import GoM, GoMWarning, InputError
from torchgom.encoding.table import as_table
from torchgom.families import FAMILIES, warn_of_another_family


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


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(("width", "depth"), [(30, 300), (2000, 100)])
def test_counts_under_the_default_family_are_noticed(container, width, depth):
    with pytest.warns(GoMWarning, match='family="counts"'):
        warn_of_another_family(FAMILIES[0], as_table(container(counts(50, width, depth=depth).responses), "responses"))


def test_rating_scales_are_not_taken_for_counts(recwarn):
    ratings = np.random.default_rng(0).choice([*range(11), 98, 99], (200, 40))
    warn_of_another_family(FAMILIES[0], as_table(ratings, "responses"))
    assert not recwarn
