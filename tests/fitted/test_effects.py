"""Effects of predictors, and survey designs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from samples import arrays, survey
from scipy import stats

from torchgom import GoM, GoMWarning, InputError, metrics, simulate
from torchgom import _tuning as tuning
from torchgom.encoding.table import as_table
from torchgom.estimators.linear_scores import linear_scores
from torchgom.fitted import effects, resampling
from torchgom.fitted.predictors import read_predictors
from torchgom.fitted.survey_design import design_of
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.simplex import contrasts
from torchgom.linalg.subjects import Subjects

pytestmark = pytest.mark.filterwarnings('ignore:method="spectral" takes noisy')


@pytest.fixture(autouse=True)
def few_replicates(monkeypatch):
    monkeypatch.setattr(tuning, "EFFECT_REPLICATES", 6)


@pytest.fixture(scope="module")
def exact():
    """Responses without noise, in which every cluster has the three pure subjects."""
    rng = np.random.default_rng(0)
    school = np.arange(600) // 15
    table = pd.DataFrame({"age": rng.normal(40, 9, 40)[school], "arm": rng.choice(["b", "a", "c"], 600)})
    lean = (
        np.column_stack([(table.age - 40) / 20, table.arm == "c", np.zeros(600)]) + rng.normal(0, 0.4, (40, 3))[school]
    )
    shares = rng.gamma(np.exp(lean))
    shares[np.arange(600) % 15 < 3] = np.tile(np.eye(3), (40, 1))
    shares /= shares.sum(1, keepdims=True)
    responses = shares @ rng.uniform(0.1, 0.9, (3, 20))
    model = GoM(3, subspace="svd").fit(responses)
    return model, responses, table, school, shares[:, metrics.align(shares, model.memberships_).numpy()]


def terms_of(table):
    return sm.add_constant(np.column_stack([table.age, table.arm == "b", table.arm == "c"]))


def cr2(terms, outcome, groups):
    """Bell and McCaffrey's standard errors and degrees of freedom, from N×N matrices."""
    rest, by_term = np.eye(len(terms)) - terms @ np.linalg.pinv(terms), []
    for group in np.unique(groups):
        rows = groups == group
        values, axes = np.linalg.eigh(rest[rows][:, rows])
        by_term.append(rest[:, rows] @ (axes * values**-0.5) @ axes.T @ np.linalg.pinv(terms).T[rows])
    vectors = np.transpose(by_term, (2, 0, 1))
    products = vectors @ vectors.transpose(0, 2, 1)
    return np.linalg.norm(vectors @ outcome, axis=1), products.trace(0, 1, 2) ** 2 / np.square(products).sum((1, 2))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_with_exact_memberships_it_is_least_squares_with_cr2(exact, weighted, clustered):
    model, responses, table, school, shares = exact
    weights = np.random.default_rng(1).uniform(0.2, 3, 600) if weighted else None
    found = model.effects(responses, predictors=table, sample_weight=weights, clusters=school if clustered else None)
    assert list(found) == ["predictor", "profile", "estimate", "se", "lower", "upper"]
    assert found.predictor.tolist() == ["age"] * 3 + ["arm=b"] * 3 + ["arm=c"] * 3
    root = np.sqrt(weights if weighted else np.ones(600))
    for at, column in enumerate(shares.T):
        peer = sm.OLS(root * column, root[:, None] * terms_of(table)).fit()
        se, degrees = cr2(peer.model.exog, peer.model.endog, school if clustered else np.arange(600))
        margin = stats.t.ppf(0.95, degrees) * se
        own = found[found.profile == f"profile_{at + 1}"].iloc[:, 2:]
        wanted = np.column_stack([peer.params, se, peer.params - margin, peer.params + margin])
        np.testing.assert_allclose(own, wanted[1:], atol=1e-7)
        if not clustered:
            np.testing.assert_allclose(own.se, peer.HC2_se[1:], atol=1e-7)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_level_that_one_unit_holds_gets_no_interval_and_one_that_two_hold_a_wide_one(exact, clustered):
    model, responses, table, school, _ = exact
    units = school if clustered else np.arange(600)
    predictors = table[["age"]].assign(site=np.select([units == 3, units < 2], ["one", "two"], "many"))
    with pytest.warns(GoMWarning, match="No interval can be had for 'site=one':"):
        found = model.effects(responses, predictors=predictors, clusters=school if clustered else None)
    assert found.estimate.notna().all()
    assert found.iloc[:, 3:].isna().sum(axis=1).tolist() == [0] * 3 + [3] * 3 + [0] * 3
    assert ((found.upper - found.estimate) / found.se)[6:].min() > 4


def test_a_predictor_of_zeros_and_ones_has_no_step(exact):
    model, responses, table, _, _ = exact
    predictors = table[["age"]].assign(treated=(table.arm == "b") * 1, flag=table.arm == "c")
    assert list(model.effects(responses, predictors=predictors).attrs["steps"]) == ["age"]


def test_other_data_are_refused_and_another_order_is_remarked_on(exact):
    model, responses, table, _, _ = exact
    for call in (model.bootstrap, lambda x: model.effects(x, predictors=table)):
        with pytest.raises(InputError, match="not the data that were fitted"):
            call(np.vstack([responses[:300]] * 2))
    with pytest.warns(GoMWarning, match="not in the order in which they were fitted"):
        model.effects(responses[::-1].copy(), predictors=table)


@pytest.mark.parametrize("standardize", [True, False])
def test_other_covariates_are_refused(standardize):
    responses, covariates = arrays(200, 20, 4, 3)
    model = GoM(3, 0.5, standardize=standardize).fit(responses, covariates)
    assert model.bootstrap(responses, covariates, n_replicates=3).se.notna().all()
    with pytest.raises(InputError, match="not the data that were fitted: the covariate"):
        model.effects(responses, covariates * [1, 1, 2, 1], predictors=covariates)


def test_a_second_solution_widens_the_intervals_and_is_said_to(monkeypatch):
    responses, refit, starts = arrays(200, 30, 0, 2)[0], resampling._refit, []
    model = GoM(2, method="bayes").fit(responses)
    plain = model.bootstrap(responses, n_replicates=8)

    def sometimes_elsewhere(data, fit, earlier):
        starts.append(earlier)
        found = refit(data, fit, earlier)
        if earlier is None and len(starts) % 4 == 1:
            found.item_probs.copy_(found.item_probs.flip(0))
        return found

    monkeypatch.setattr(resampling, "_refit", sometimes_elsewhere)
    with pytest.warns(GoMWarning, match="second solution: 3 of 6"):
        assert model.bootstrap(responses, n_replicates=8).se.mean() > 2 * plain.se.mean()
    assert starts[-2:] == [None, None]


def test_strata_give_the_textbook_variance_and_the_resamples_agree():
    rng, subjects = np.random.default_rng(0), Subjects(120, torch.device("cpu"))
    strata, clusters = np.arange(120) // 30, np.arange(120) % (2 + np.arange(120) // 30)
    terms = pd.Series(rng.normal(size=120) + strata)
    with pytest.warns(GoMWarning, match="only 3 degrees"):
        design_of(subjects, as_table(np.ones((120, 1)), "responses"), None, strata, 0)
    design = design_of(subjects, as_table(np.ones((120, 1)), "responses"), strata, clusters, 0)
    totals = terms.groupby([strata, clusters]).sum().groupby(level=0)
    expected, one = (totals.var() * totals.size()).sum(), subjects.ones(1, 1)
    basis = torch.tensor(terms.groupby([strata, clusters]).transform("size").to_numpy() * 14.0)[:, None].rsqrt()
    found = design.sandwich(basis, torch.tensor(terms)[:, None] / basis, one, one)  # all clusters have one leverage
    assert (design.degrees, float(found.degrees), float(found.variance)) == pytest.approx((10, 10, expected))
    draws = np.array([design.resample(replicate).numpy() @ terms for replicate in range(3000)])
    assert draws.var() == pytest.approx(expected, rel=0.08)
    assert draws.mean() == pytest.approx(terms.sum(), abs=4 * (expected / 3000) ** 0.5)


def test_copies_of_a_subject_add_no_precision_once_they_are_a_cluster():
    responses, person = arrays(200, 40, 0, 2)[0].repeat(9, 0), np.arange(200).repeat(9)
    model = GoM(2, subspace="svd").fit(responses)
    plain, clustered = (model.bootstrap(responses, n_replicates=30, clusters=x).se.mean() for x in (None, person))
    assert 2.3 < clustered / plain < 3.7


def test_a_stratum_with_one_cluster_is_merged_and_said_to_be(exact):
    model, responses, table, school, _ = exact
    with pytest.warns(GoMWarning, match="stratum 13 has a single cluster, so it is merged with 12"):
        found = model.effects(responses, predictors=table, strata=school // 3, clusters=school)
    merged = model.effects(responses, predictors=table, strata=(school // 3).clip(0, 12), clusters=school)
    pd.testing.assert_frame_equal(found, merged)


@pytest.mark.parametrize("n_levels", [2, 4])
def test_given_the_profiles_the_slopes_are_unbiased_even_where_one_group_answers_little(n_levels):
    truth, rng = simulate(30_000, 15, 0, 3, n_levels=n_levels), np.random.default_rng(0)
    group = rng.random(30_000) < truth.memberships[:, 0].numpy()
    responses = np.where(rng.random((30_000, 15)) < 0.7 * group[:, None], np.nan, truth.responses)
    data = GoM(3).fit(responses[:300]).scorer.observations(responses, None, None, False)
    predictors = read_predictors(group, as_table(responses, "responses"), None, None, data.subjects)
    probs, weights = truth.item_probs.double(), torch.linspace(3, 6, len(truth.item_probs)).double()
    model = FactorModel(probs.mean(1), probs @ contrasts(3, probs.device), weights)
    found = effects._Regression(*linear_scores(model, data.responses), predictors, data.subjects)
    np.testing.assert_allclose(found.slopes, np.polyfit(group, truth.memberships, 1)[0], atol=0.015)


def test_the_spectral_method_names_its_remedy(exact):
    with pytest.warns(GoMWarning, match='Fit with method="bayes"'):
        exact[0].effects(exact[1], predictors=exact[2])


def test_predictors_come_in_any_form(exact):
    model, responses, table, *_ = exact
    wanted = model.effects(responses, predictors=table.age).estimate
    for given in (table.age.to_numpy(), table.age.tolist(), torch.tensor(table[["age"]].values), {"x": table.age}):
        np.testing.assert_allclose(model.effects(responses, predictors=given).estimate, wanted, atol=1e-8)
    ordered = pd.Categorical(table.arm, ["c", "unused", "a", "b"])
    assert model.effects(responses, predictors=ordered).predictor[::3].tolist() == ["predictor_1=a", "predictor_1=b"]
    assert len(model.effects(responses, predictors=table.arm.tolist())) == 6


def test_a_covariate_keeps_its_missing_codes_and_its_levels():
    responses, covariates = survey()
    covariates = covariates.assign(zone=np.arange(240) % 3 + 1, age=covariates.age.mask(np.arange(240) < 7, -99))
    model = GoM(3, 0.5).fit(responses, covariates, missing_values={"age": -99}, nominal="zone")
    with pytest.warns(GoMWarning, match="7 of 240 subjects lack a predictor"):
        found = model.effects(responses, covariates, predictors=["age", "zone"])
    assert found.predictor[::3].tolist() == ["age", "zone=2", "zone=3"]
    with pytest.warns(GoMWarning, match="-99 in the predictor 'years'"):
        model.effects(responses, covariates, predictors=covariates.age.rename("years"))
    with pytest.raises(InputError, match="nearest names are 'age'"):
        model.effects(responses, covariates, predictors="Age")
    with pytest.raises(InputError, match="different indexes"):
        model.effects(responses, covariates, predictors=covariates.zone[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": np.arange(599.0)}, "predictors has 599"),
        ({"predictors": np.ones(600)}, "same for all"),
        ({"predictors": np.full(600, np.nan)}, "No subject has"),
        ({"predictors": np.full(600, np.inf)}, "infinite"),
        ({"predictors": {"a": np.arange(600), "b": 3 - np.arange(600)}}, "'a', 'b' determine one another"),
        ({"predictors": pd.Series([f"id{at}" for at in range(600)])}, "599 terms"),
        ({"predictors": pd.Series([str(at % 50) for at in range(599)] + ["refused"])}, "as text, among them 'refused'"),
        ({"predictors": pd.Series(pd.date_range("2020", periods=600))}, "such as years"),
        ({"clusters": np.zeros(600)}, "one cluster"),
        ({"clusters": "school"}, "a label for each"),
        ({"strata": [None] + ["a"] * 599}, "missing for 1 subjects"),
        ({"level": 90}, "level"),
    ],
)
def test_bad_input_is_refused_before_any_refit(exact, monkeypatch, options, message):
    monkeypatch.delattr(resampling, "_refit")
    with pytest.raises(InputError, match=message):
        exact[0].effects(exact[1], **{"predictors": exact[2]} | options)


def test_a_device_error_is_no_failed_replicate(exact, monkeypatch):
    def lost(*_):
        raise RuntimeError("CUDA error: device-side assert triggered")

    monkeypatch.setattr(resampling, "_refit", lost)
    with pytest.raises(RuntimeError, match="CUDA error"):
        exact[0].bootstrap(exact[1], n_replicates=5)
