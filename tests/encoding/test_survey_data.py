"""Categories, covariate types, missing codes and the codebook."""

import numpy as np
import pandas as pd
import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_same_fit
from samples import AGREEMENT, arrays, survey

import torchgom
from torchgom import GoM, GoMWarning, InputError, metrics, simulate
from torchgom.encoding.labels import undeclared_codes


@pytest.fixture(scope="module")
def fitted():
    return GoM(3, 0.5).fit(*survey())


def test_tables_carry_ids_and_levels_in_their_natural_order(fitted):
    frames = fitted.to_frames()
    assert frames["memberships"].index.equals(survey()[0].index)
    assert list(frames["item_probs"].index[:11]) == [
        *["score0", "vote0=y", "flag0=True", "pair0=2", "code0=1", "code0=2", "code0=4"],
        *[f"view0={level}" for level in AGREEMENT],
    ]
    assert list(frames["covariate_means"].index) == [
        *["age", "income", "region=east", "region=north", "region=west", "member=True", "schooling"]
    ]
    np.testing.assert_allclose(frames["item_probs"].filter(like="view2", axis=0).sum(), 1)
    np.testing.assert_allclose(sorted(frames["covariate_means"].loc["age"]), [30, 40, 60], atol=6)
    np.testing.assert_allclose(fitted.predict_proba(*survey())[:, 4:7].sum(1), 1)


def test_levels_become_the_indicator_columns_of_the_reference():
    responses, covariates = arrays(300, 15, 6, 3, n_levels=4)
    indicators = (responses[:, :, None] == np.arange(4)).reshape(300, -1).astype(float)
    wanted = reference.fit(indicators, reference.standardized(covariates), 3, 1)[0]
    model = GoM(3, 1).fit(responses * 3 - 2, covariates)
    assert metrics.two_to_infinity(model.memberships_, wanted) < 1e-8
    np.testing.assert_allclose(model.item_probs_.view(15, 4, 3).sum(1), 1)
    assert model.item_probs_.min() >= 1e-3


@pytest.mark.parametrize(
    "levels",
    [
        ("n", "y"),
        ("No", "Yes"),
        (False, True),
        ("FALSE", "TRUE"),
        (1, 2),
        ("0", "1"),
        ("wrong", "right"),
        ("nein", "ja"),
        ("Not mentioned", "Mentioned"),
    ],
)
def test_two_levels_are_a_binary_item(levels):
    responses, covariates = arrays(120, 15, 5, 3)
    frame = pd.DataFrame(responses).map(lambda value: levels[int(value)])
    model, plain = GoM(3, 1).fit(frame, covariates), GoM(3, 1).fit(responses, covariates)
    assert_same_fit(model, plain)
    torch.testing.assert_close(model.transform(frame, covariates), plain.transform(responses, covariates))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_reordering_rows_or_columns_or_renaming_levels_changes_nothing(fitted, seed):
    rng, (responses, covariates) = np.random.default_rng(seed), survey()
    rows = rng.permutation(len(responses))
    renamed = responses.replace(dict(zip(AGREEMENT, rng.permutation(list("wxyz")), strict=True)))
    renamed["code1"] = renamed["code1"].map({1: 30, 2: 10, 4: 20})
    shuffled = (part.iloc[rows, rng.permutation(part.shape[1])] for part in (renamed, covariates))
    np.testing.assert_allclose(GoM(3, 0.5).fit(*shuffled).memberships_, fitted.memberships_[rows], atol=1e-6)


def test_case_and_stray_spaces_in_answers_change_nothing(fitted):
    responses, covariates = survey()
    responses.iloc[::3, 1] = responses.iloc[::3, 1].str.upper()
    responses.iloc[::4, 5] = " " + responses.iloc[::4, 5].str.lower() + " "
    model = GoM(3, 0.5).fit(responses, covariates)
    assert_same_fit(model, fitted)
    assert model.to_frames()["item_probs"].index.equals(fitted.to_frames()["item_probs"].index)


def test_declared_levels_keep_their_order_even_if_unused():
    responses, covariates = survey()
    responses["view0"] = pd.Categorical(responses["view0"], [*AGREEMENT[::-1], "None"])
    probs = GoM(3, 0.5).fit(responses, covariates).to_frames()["item_probs"].filter(like="view0", axis=0)
    assert list(probs.index) == [f"view0={level}" for level in [*AGREEMENT[::-1], "None"]]
    np.testing.assert_allclose(probs.iloc[-1], 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("by_column", [False, True])
def test_declared_codes_are_missing_in_the_fit_and_in_new_data(fitted, by_column):
    responses, covariates = survey()
    coded, measured = (
        responses.fillna({"score0": 9, "code1": -99, "vote2": "refused"}),
        covariates.fillna({"income": -99}),
    )
    codes = {"score0": 9, "code1": [-99], "VOTE2": ["Refused"], "income": [-99]} if by_column else [9, -99, "refused"]
    model = GoM(3, 0.5).fit(coded, measured, missing_values=codes)
    assert_same_fit(model, fitted)
    torch.testing.assert_close(model.transform(coded, measured), fitted.transform(responses, covariates))


def test_a_fractional_code_is_found_in_float32_beside_float64():
    responses, covariates = arrays(100, 20, 4, 3)
    gaps = covariates.astype(np.float32)
    gaps[:20, 0] = np.nan
    model = GoM(3, 1).fit(responses, np.nan_to_num(gaps, nan=-99.9), missing_values=[pd.NA, -99.9])
    assert_same_fit(model, GoM(3, 1).fit(responses, gaps))


def test_a_code_that_first_appears_in_new_data_warns(fitted):
    responses, covariates = survey()
    with pytest.warns(GoMWarning, match="-999 in 'age'"):
        fitted.transform(responses, covariates.assign(age=-999.0))


def test_numbered_columns_are_matched_by_their_numbers():
    frame = pd.DataFrame(arrays(100, 20, 0, 3)[0])
    model = GoM(3).fit(frame)
    assert torch.equal(model.transform(frame.iloc[:, ::-1]), model.transform(frame))


def test_a_missing_code_is_not_confused_with_the_position_of_a_label():
    responses, covariates = survey()
    plain = GoM(3, 0.5).fit(responses.filter(regex="view|vote"), covariates[["age"]])
    assert_same_fit(
        GoM(3, 0.5).fit(responses.filter(regex="view|vote"), covariates[["age"]], missing_values=[1, 3]), plain
    )


@pytest.mark.parametrize(
    ("column", "code"), [("score0", 9), ("code0", -99), ("vote0", "?"), ("age", 999), ("age", -9), ("vote0", 9)]
)
def test_an_undeclared_code_warns(column, code):
    parts = [part.astype({column: object}) if column in part else part for part in survey()]
    for part in parts:
        if column in part:
            part.loc[part.index[10:16], column] = code
    with pytest.warns(GoMWarning, match=f"{column}.*missing_values"):
        GoM(3, 0.5).fit(*parts)


@pytest.mark.parametrize(
    "levels", [[1, 2, 4], list(range(11)), [-1, 0, 1], [1, 3, 5, 7, 9], [1, 2, 3, 4, 5, 7], ["None", "Some"]]
)
def test_ordinary_scales_do_not_look_like_missing_codes(levels):
    assert undeclared_codes(levels) == []


def test_constant_and_empty_columns_are_set_aside_and_remembered(fitted, tmp_path):
    responses, covariates = survey()
    with pytest.warns(GoMWarning) as caught:
        model = GoM(3, 0.5).fit(responses.assign(void=np.nan, same="y"), covariates.assign(year=2011, blank=None))
    assert all(any(name in str(note.message) for note in caught) for name in ("void", "same", "year", "blank"))
    assert_same_fit(model, fitted)
    model.save(tmp_path / "model.safetensors")
    scores = torchgom.load(tmp_path / "model.safetensors").transform(responses, covariates.assign(year=2015))
    torch.testing.assert_close(scores, fitted.transform(responses, covariates))


def test_a_constant_array_column_is_set_aside_in_place():
    responses, covariates = arrays(150, 20, 5, 3)
    wider = np.insert(covariates, 2, 7.0, axis=1)
    with pytest.warns(GoMWarning, match="constant.*covariate_3"):
        model = GoM(3, 1).fit(responses, wider)
    torch.testing.assert_close(
        model.transform(responses, wider), GoM(3, 1).fit(responses, covariates).transform(responses, covariates)
    )


def test_nominal_codes_act_as_their_labels(fitted):
    responses, covariates = survey()
    covariates["region"] = covariates["region"].map({"east": 10, "north": 20, "west": 70})
    model = GoM(3, 0.5).fit(responses, covariates, nominal=["region"])
    assert_same_fit(model, fitted)
    numbers = covariates[["age", "region"]]
    assert_same_fit(
        GoM(3, 1).fit(responses, numbers.to_numpy(), nominal=[1]), GoM(3, 1).fit(responses, numbers, nominal="region")
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda n: [f"note {at}" for at in range(n)], "looks like an id"),
        (lambda n: [np.nan, 7, *range(7, n + 5)], "looks like an id"),
        (lambda n: [f"{37 * at:05}" for at in range(n)], "looks like an id"),
        (lambda n: [f"note {at}" if at % 3 == 0 else "none" for at in range(n)], "looks like an id"),
        (lambda n: np.arange(n) + 1000, "looks like an id"),
        (lambda n: [f"{at:05}" for at in range(n)], "looks like an id"),
        (lambda n: ["unsure", *(np.arange(n - 1) % 12 / 2)], "mixes numbers with text"),
        (lambda n: pd.date_range("2020", periods=n), "dtype"),
    ],
)
def test_ids_and_free_text_are_refused_by_name(values, message):
    responses, covariates = survey()
    with pytest.raises(InputError, match=f"'extra'.*{message}"):
        GoM(3, 1).fit(responses, covariates.assign(extra=values(len(responses))))


@pytest.mark.parametrize(("n", "value"), [(300, 500), (600, 25), (5000, 40), (20_000, 60)])
def test_one_wild_covariate_value_is_named(n, value):
    responses, covariates = arrays(n, 30, 4, 3)
    covariates[17, 2] = value
    with pytest.warns(GoMWarning, match="covariate_3.*clip or log-transform"):
        GoM(3, 3).fit(responses, covariates)


def test_large_offsets_and_tiny_units_do_not_hurt_standardising():
    data = simulate(200, 20, 4, 3)
    whole = (data.covariates * 1000).round()
    plain = GoM(3, 1).fit(data.responses, whole).memberships_
    for covariates in (whole.long() + 1_700_000_000_000, whole * 1e-25, whole * 1e25):
        torch.testing.assert_close(GoM(3, 1).fit(data.responses, covariates).memberships_, plain, atol=1e-4, rtol=0)


def test_new_columns_are_matched_by_name(fitted):
    responses, covariates = survey(seed=1)
    wanted = fitted.transform(responses, covariates)
    everything = pd.concat([covariates, responses], axis=1).iloc[:, ::-1].rename(columns=str.upper)
    torch.testing.assert_close(fitted.transform(everything, everything), wanted)
    torch.testing.assert_close(fitted.transform(responses.iloc[5:6], covariates.iloc[5:6]), wanted[5:6])
    with pytest.raises(InputError, match="lack 'vote1'.*'voet1'"):
        fitted.transform(responses.rename(columns={"vote1": "voet1"}), covariates)


@pytest.mark.parametrize(
    ("column", "level"),
    [("view0", "Unsure"), ("code0", 3), ("pair0", 3), ("score0", 9), ("region", "south"), ("schooling", "none")],
)
def test_an_unseen_level_is_reported_and_treated_as_missing(fitted, column, level):
    odd = pd.concat(survey(), axis=1).astype({column: float if isinstance(level, int) else object})
    gap = odd.copy()
    odd.loc["00007", column], gap.loc["00007", column] = level, np.nan
    with pytest.warns(GoMWarning, match=f"unseen.*{level}.*{column}"):
        scores = fitted.transform(odd, odd)
    torch.testing.assert_close(scores, fitted.transform(gap, gap))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([2**62 + at for at in range(60)], name="id"),
        pd.date_range("2020", periods=60),
        pd.MultiIndex.from_product([["a", "007"], range(30)], names=["school", "pupil"]),
        pd.Index(["same"] * 60),
    ],
)
def test_any_index_comes_back(index):
    frame = pd.DataFrame(arrays(60, 20, 0, 2)[0], index=index)
    assert GoM(2).fit(frame).to_frames()["memberships"].index.equals(index)
