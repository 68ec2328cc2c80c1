import numpy as np
import pandas as pd
import pytest
import reference
import torch
from reference import as_array, assert_same_fit, matching
from samples import arrays, timss
from scipy import sparse

from torchgom import GoM, GoMWarning, metrics, simulate
from torchgom import _tuning as tuning

DESIGNS = {
    "tall": ((600, 30, 10, 3), {}),
    "wide": ((60, 400, 100, 3), {}),
    "wide, past the exact solver": ((200, 300, 20, 4), {}),
    "too square for either small matrix": ((420, 300, 20, 3), {}),
    "heteroskedastic": ((100, 300, 200, 4), {"noise": 1, "heteroskedasticity": 8}),
    "tall and heteroskedastic": ((400, 40, 30, 3), {"noise": 1, "heteroskedasticity": 8}),
    "fewer covariates than profiles": ((300, 40, 2, 4), {}),
    "fewer items than profiles": ((300, 2, 12, 3), {}),
    "eight profiles": ((400, 50, 25, 8), {}),
}


@pytest.mark.filterwarnings("ignore:.*(identifiable|outlier)")
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_agrees_with_the_dense_reference(design, standardize):
    shape, options = DESIGNS[design]
    responses, covariates = arrays(*shape, **options)
    used = reference.standardized(covariates) if standardize else covariates
    memberships, probs, means, pure = reference.fit(responses, used, shape[3], 0.7)
    if standardize:
        means = means * covariates.std(0, ddof=1)[:, None] + covariates.mean(0)[:, None]
    for dtype, tol in [(np.float64, 1e-7), (np.float32, 1e-3)]:
        model = GoM(shape[3], 0.7, standardize=standardize).fit(responses.astype(dtype), covariates.astype(dtype))
        order = matching(model.memberships_, memberships)
        assert model.memberships_.numpy().dtype == dtype
        assert model.pure_subjects_[order].tolist() == pure
        for found, wanted in [
            (model.memberships_, memberships),
            (model.item_probs_, probs),
            (model.covariate_means_, means),
        ]:
            np.testing.assert_allclose(as_array(found)[:, order], wanted, atol=tol)


@pytest.mark.parametrize(
    ("options", "steps"), [({"subspace": "svd"}, None), ({"heteropca_steps": 0}, 0), ({"heteropca_steps": 2}, 2)]
)
@pytest.mark.parametrize("alpha", [0, 1])
def test_other_subspaces_agree_with_the_dense_reference(options, steps, alpha):
    responses, covariates = arrays(200, 40, 12, 3)
    wanted = reference.fit(responses, covariates, 3, alpha, steps)[0]
    model = GoM(3, alpha, standardize=False, **options).fit(responses, covariates)
    assert metrics.two_to_infinity(model.memberships_, wanted) < 1e-8


def test_no_covariates_is_alpha_zero():
    responses, covariates = arrays()
    alone = GoM(3).fit(responses)
    assert (alone.alpha_, alone.cv_, alone.covariate_means_.shape) == (0, None, (0, 3))
    torch.testing.assert_close(alone.memberships_, GoM(3, 0).fit(responses, covariates).memberships_)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize("prefix", ["expected_", "expected_svd_"])
def test_timss_gives_the_authors_answer(real_data, prefix, dtype, tol):
    responses, covariates = timss(real_data)
    if prefix == "expected_":
        model = GoM(3, 0.45).fit(responses.astype(dtype), reference.standardized(covariates).astype(dtype))
        assert sorted(model.pure_subjects_.tolist()) == [186, 524, 533]
    else:
        model = GoM(3, 0, subspace="svd").fit(responses.astype(dtype))
    names = ["memberships", "item_probs", "covariate_means"][: 3 if prefix == "expected_" else 2]
    wanted = {name: pd.read_csv(real_data / "timss2011" / f"{prefix}{name}.csv") for name in names}
    order = matching(model.memberships_, wanted["memberships"])
    for name, table in wanted.items():
        np.testing.assert_allclose(as_array(getattr(model, name + "_"))[:, order], table, atol=tol)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "shape", [(300, 30, 10, 3), (40, 200, 10, 4), (300, 30, 2, 5), (300, 2, 10, 4), (500, 300, 9, 3)]
)
@pytest.mark.parametrize("standardize", [True, False])
def test_noise_free_data_are_recovered_exactly(shape, standardize):
    truth = simulate(*shape, dtype=torch.float64)
    probs = truth.item_probs.clamp(0.01, 0.99)
    responses, covariates = truth.memberships @ probs.T, truth.memberships @ truth.covariate_means.T
    model = GoM(shape[3], 0.5, standardize=standardize).fit(responses, covariates)
    order = model.pure_subjects_.argsort()
    torch.testing.assert_close(model.memberships_[:, order], truth.memberships)
    torch.testing.assert_close(model.item_probs_[:, order], probs)
    torch.testing.assert_close(model.covariate_means_[:, order], truth.covariate_means)
    torch.testing.assert_close(model(responses, covariates), model.memberships_)


def test_profile_order_ignores_the_seed_and_the_order_of_rows():
    responses, covariates = arrays(400, 40, 15, 4)
    shuffle = np.random.default_rng(1).permutation(400)
    first, second = GoM(4, 1).fit(responses, covariates), GoM(4, 1, seed=9).fit(responses[shuffle], covariates[shuffle])
    torch.testing.assert_close(first.memberships_[shuffle], second.memberships_)
    assert first.memberships_.mean(0).diff().max() < 0


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "bool": lambda r: r.astype(bool),
    "uint8": lambda r: r.astype(np.uint8),
    "uint16": lambda r: r.astype(np.uint16),
    "big-endian": lambda r: r.astype(">f8"),
    "Fortran order": np.asfortranarray,
    "negative strides": lambda r: r[::-1].copy()[::-1],
    "read-only": read_only,
    "masked": lambda r: np.ma.masked_array(r),
    "lists": lambda r: r.tolist(),
    "tensor with gradients": lambda r: torch.tensor(r, requires_grad=True),
    "half": lambda r: torch.tensor(r).bfloat16(),
    "DataFrame": pd.DataFrame,
    "nullable DataFrame": lambda r: pd.DataFrame(r).astype("Int64"),
    "sparse DataFrame": lambda r: pd.DataFrame(r).astype(pd.SparseDtype(float, 0)),
    "CSR": sparse.csr_matrix,
    "COO of bools": lambda r: sparse.coo_array(r.astype(bool)),
    "torch COO": lambda r: torch.tensor(r).to_sparse(),
    "torch CSR": lambda r: torch.tensor(r).to_sparse_csr(),
}


@pytest.mark.filterwarnings("error", "ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_fit_and_scores(kind):
    responses, covariates = arrays(150, 30, 6, 3)
    plain, given = GoM(3, 1).fit(responses, covariates), CONTAINERS[kind](responses)
    model = GoM(3, 1).fit(given, covariates)
    assert_same_fit(model, plain)
    wanted = as_array(plain.transform(responses, covariates))
    np.testing.assert_allclose(as_array(model.transform(given, covariates)), wanted, atol=1e-5)


def test_inputs_and_global_state_are_left_alone():
    responses, covariates = (torch.tensor(part) for part in arrays(200, 20, 5, 3, missing=0.1))
    before = responses.clone(), covariates.clone(), torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (GoM("auto").fit(responses, covariates) for _ in range(2))
    torch.testing.assert_close(
        (responses, covariates, torch.get_rng_state()), before[:3], equal_nan=True, rtol=0, atol=0
    )
    assert (np.random.get_state()[1] == before[3]).all()
    assert_same_fit(first, second, 0)


def test_a_surrounding_training_loop_does_not_blunt_the_fit():
    data = simulate()
    plain = GoM(3, 1).fit(data.responses, data.covariates)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.inference_mode():
            inside = GoM(3, 1).fit(data.responses, data.covariates)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_same_fit(inside, plain, 1e-6)
    assert not inside.item_probs_.is_inference()


def test_an_eigensolver_that_does_not_converge_warns(monkeypatch):
    monkeypatch.setattr(tuning, "TALL_PASSES", 1)
    monkeypatch.setattr(tuning, "DAVIDSON_STEPS", 1)
    with pytest.warns(GoMWarning, match="did not converge"):
        model = GoM(3, 1).fit(*arrays())
    assert not model.diagnostics()["converged"]


def test_new_subjects_follow_the_papers_map():
    responses, covariates = arrays(330, 30, 10, 3)
    old, new = np.split(np.hstack([responses, 0.5 * covariates]), [300])
    gram = reference.hetero_pca(old[:, :30], 3) + reference.hetero_pca(old[:, 30:], 3)
    values, u = reference.top(gram, 3)
    model = GoM(3, 0.25, standardize=False).fit(responses[:300], covariates[:300])
    wanted = reference.simplex(new @ old.T @ u / values @ np.linalg.inv(u[model.pure_subjects_]))
    np.testing.assert_allclose(model.transform(responses[300:], covariates[300:]), wanted, atol=1e-8)
