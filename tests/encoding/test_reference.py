"""How profiles, labels and an earlier model are matched to the data."""

import designs
import numpy as np
import pandas as pd
import pytest
from samples import survey

from torchgom import GoM, GoMWarning, InputError

DATA = designs.counts(80, 40)
COUNTS = pd.DataFrame(DATA.responses).add_prefix("Gene")
REFERENCE = pd.DataFrame(DATA.item_probs, COUNTS.columns, ["T", "B", "NK"])


def fit(responses=COUNTS, k=3, **known):
    return GoM(k, family="counts").fit(responses, **known)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "given", [REFERENCE[::-1], REFERENCE.T, 1e6 * REFERENCE, REFERENCE.rename(str.upper), REFERENCE.astype("Float64")]
)
def test_order_orientation_scale_and_letter_case_do_not_matter(given):
    pd.testing.assert_frame_equal(fit(profiles=given).to_frames()["item_probs"], REFERENCE.rename_axis("item"))


def test_the_features_in_common_are_used_and_counted():
    given = pd.concat([REFERENCE[5:], REFERENCE[:2].add_prefix("other", axis=0)])
    with pytest.warns(GoMWarning, match="the 35 features in common, and leaves out 5 of .* 40 .* 2 of the 37 rows"):
        model = fit(profiles=given)
    wanted = fit(DATA.responses[:, 5:], profiles=DATA.item_probs[5:])
    np.testing.assert_allclose(model.memberships_, wanted.memberships_, atol=1e-9)
    np.testing.assert_allclose(model.transform(COUNTS), wanted.memberships_, atol=1e-9)


def test_zeros_in_a_reference_do_not_rule_a_profile_out():
    given = REFERENCE.where(REFERENCE > 0.004, 0)
    assert (given.sum(axis=1) == 0).any()
    models = (GoM(3, family="counts", method="bayes").fit(COUNTS, profiles=own) for own in (given, REFERENCE))
    with_zeros, without = (DATA.error(model.memberships_) for model in models)
    assert with_zeros < 1.5 * without


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_a_survey_is_matched_by_item_and_level():
    responses = survey()[0]
    first = GoM(3).fit(responses)
    given, wave = first.to_frames()["item_probs"], responses.iloc[:, ::-1].copy()
    pd.testing.assert_frame_equal(GoM(3).fit(wave, profiles=given).to_frames()["item_probs"].loc[given.index], given)

    wave["code0"] = wave["code0"].where(wave["code0"] != 4)  # nobody gave this answer now
    found = GoM(3).fit(wave, profiles=given).to_frames()["item_probs"].loc["code0=2"]
    np.testing.assert_allclose(
        found, (given.loc["code0=2"] / given.loc[["code0=1", "code0=2"]].sum()).clip(1e-3, 0.999)
    )
    wave["code1"] = wave["code1"].mask(np.arange(len(wave)) < 9, 3)  # and this one is new
    with pytest.raises(InputError, match="lacks 'code1', or some of the answers"):
        GoM(3).fit(wave, profiles=given)
    model = GoM(3, method="bayes").fit(wave.assign(extra=wave["score0"]), init=first)
    assert np.diag(np.corrcoef(model.memberships_.T, first.memberships_.T), 3).min() > 0.8


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"profiles": DATA.item_probs.T}, "transposed"),
        ({"profiles": DATA.item_probs[1:]}, "must have 40 rows"),
        ({"profiles": -REFERENCE}, "not negative.* row 'Gene0' of column 'T'"),
        ({"profiles": REFERENCE.mask(REFERENCE > 0.1)}, "has nan"),
        ({"profiles": REFERENCE.reset_index().iloc[:, ::-1]}, "make the features' names the index"),
        ({"profiles": REFERENCE.add_prefix("ENS", axis=0)}, "0 features in common"),
        ({"profiles": pd.concat([REFERENCE, REFERENCE[:1]])}, "several rows named 'Gene0'"),
        ({"profiles": REFERENCE.assign(B=0)}, "'B' of profiles is zero"),
        ({"profiles": REFERENCE, "k": 2}, "Raise n_profiles"),
        ({"profiles": REFERENCE, "labels": ["NKT"] + [None] * 79}, "'NKT', which is none of the profiles.*'NK'"),
        ({"labels": [None] * 80}, "missing for every subject"),
        ({"labels": np.arange(80) % 5}, "more than n_profiles=3"),
        ({"labels": np.arange(80) > 3}, "no mask"),
        ({"labels": np.arange(80) % 2 * -9}, "-9. Mark a subject"),
        ({"labels": pd.Series(["a"] * 80, np.arange(80)[::-1])}, "different indexes"),
        ({"init": GoM(3)}, "not fitted"),
        ({"init": "model.safetensors"}, "torchgom.load"),
    ],
)
def test_mistakes_are_named(known, message):
    with pytest.raises(InputError, match=message):
        fit(**known)


def test_the_logit_link_says_when_it_cannot_hold_the_profiles():
    answers = designs.graded(200, 8, levels=3).responses
    given = np.tile([[0.45, 0.05], [0.1, 0.9], [0.45, 0.05]], (8, 1))  # the ends against the middle
    with pytest.warns(GoMWarning) as caught:
        GoM(2, method="bayes", link="logit").fit(answers, profiles=given)
    assert any("cannot express the given profiles" in str(one.message) for one in caught)


def test_an_earlier_model_must_be_of_the_same_kind():
    earlier = fit()
    for model, responses, message in [
        (GoM(4, family="counts"), COUNTS, "Set n_profiles=3"),
        (GoM(3, family="gaussian"), COUNTS, "family='counts'"),
        (GoM(3, family="counts"), COUNTS.add_suffix("x"), "none of these features"),
        (GoM(3, family="counts"), DATA.responses[:, 1:], "init must have 39 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(responses, init=earlier)


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize(
    ("values", "given", "names"),
    [
        (pd.Categorical(["z", "a"], ["z", "unused", "a"]), None, ["z", "a", "profile_3"]),
        ([2, 0], None, ["0", "profile_2", "2"]),
        ([3, 1], None, ["1", "3", "profile_3"]),
        (["new", "B"], REFERENCE[["B"]], ["B", "new", "profile_3"]),
        ([2.0, 0.0], REFERENCE[["B"]], ["B", "profile_2", "2"]),
        (["profile_3", "x"], None, ["profile_3", "x", "profile_4"]),
    ],
)
def test_labels_take_their_places(values, given, names):
    model = fit(labels=pd.Series(values).reindex(range(80)), profiles=given)
    assert list(model.to_frames()["memberships"]) == names


@pytest.mark.parametrize("names", [[0, 1, 2], ["0", "1", "2"]])
def test_clusters_keep_their_numbers_for_names(names):
    assert list(fit(profiles=REFERENCE.set_axis(np.array(names), axis=1)).to_frames()["memberships"]) == ["0", "1", "2"]


def test_names_that_cannot_be_used_are_not_dropped_in_silence():
    with pytest.warns(GoMWarning, match="no column names.*'Gene0'.*by position"):
        fit(DATA.responses, profiles=REFERENCE)


@pytest.mark.parametrize("spoil", [np.random.default_rng(0).permutation, lambda x: np.log1p(1e5 * x)])
def test_a_reference_that_is_scrambled_or_logged_gets_a_warning(spoil):
    spots = designs.mixed_spots(100, 300, effect=0.7)
    assert fit(spots.responses, 4, profiles=spots.item_probs).diagnostics()["warnings"] == []
    with pytest.warns(GoMWarning, match="do not seem to describe these counts"):
        fit(spots.responses, 4, profiles=spoil(spots.item_probs))


def test_frequencies_of_the_other_allele_get_a_warning():
    data = designs.genotypes(100, 300, 3)
    assert GoM(3, family="dosage").fit(data.responses, profiles=data.item_probs).diagnostics()["warnings"] == []
    with pytest.warns(GoMWarning, match="given profiles may not suit"):
        GoM(3, family="dosage").fit(data.responses, profiles=np.r_[1 - data.item_probs[:30], data.item_probs[30:]])


def test_earlier_profiles_keep_their_numbers_when_a_given_one_goes_first():
    earlier = fit().to_frames()
    later = fit(init=fit(), profiles=earlier["item_probs"][["profile_3"]]).to_frames()["memberships"]
    assert list(later) == ["profile_3", "profile_1", "profile_2"]
    assert later.corrwith(earlier["memberships"]).min() > 0.9


def test_an_earlier_model_with_other_codes_is_refused():
    answers = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (60, 6))).add_prefix("q")
    earlier = GoM(2).fit(answers)
    with pytest.raises(InputError, match="init lacks nearly all"):
        GoM(2).fit(answers - 1, init=earlier)


def test_a_label_finds_its_profile_in_any_letter_case():
    labels = np.where(DATA.memberships[:, 2] > 0.8, "nk", None)
    assert fit(profiles=REFERENCE, labels=labels).fitted.origins.n_labelled[2] == (DATA.memberships[:, 2] > 0.8).sum()
