"""Large data take the same path as small data, in pieces."""

import numpy as np
import pytest
import torch
from reference import assert_same_fit
from samples import arrays, survey
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchgom import GoM, InputError, simulate
from torchgom import _tuning as tuning
from torchgom.linalg import devices


class LargestNewTensor(TorchDispatchMode):
    """Records the most entries of any floating-point tensor that an operation allocates."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        given = {x.untyped_storage().data_ptr() for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)}
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor) and x.is_floating_point() and x.untyped_storage().data_ptr() not in given:
                self.entries = max(self.entries, x.numel())
        return result


@pytest.fixture
def small_pieces(monkeypatch):
    """Make these small data count as large."""

    def shrink():
        monkeypatch.setattr(tuning, "RESIDENT_BYTES", 0)
        monkeypatch.setitem(tuning.CELLS, "cpu", 2000)
        monkeypatch.setattr(tuning, "BATCH_CELLS", 1)

    return shrink


@pytest.mark.parametrize("kind", ["uint8", "memmap", "sparse", "codes"])
def test_no_tensor_as_large_as_the_data_is_made(kind, small_pieces, tmp_path):
    data = simulate(6000, 200, 4, 3, n_levels=3 if kind == "codes" else 2)
    responses = data.responses.numpy().astype(np.uint8)[:, : 70 if kind == "codes" else None]
    if kind == "memmap":
        np.save(tmp_path / "responses.npy", responses.astype(np.float32))
        responses = np.load(tmp_path / "responses.npy", mmap_mode="r")
    elif kind == "sparse":
        responses = sparse.csr_array(responses * (np.random.default_rng(0).random(responses.shape) < 0.2))
    small_pieces()
    tuning.CELLS["cpu"] = 50_000
    with LargestNewTensor() as largest:
        GoM(3, [0, 1], n_folds=2, heteropca_steps=2).fit(responses, data.covariates).transform(
            responses, data.covariates
        )
    assert 0 < largest.entries < 6000 * 200 / 2.5


@pytest.mark.parametrize(
    "data", [lambda: arrays(1500, 20, 6, 3), lambda: arrays(300, 400, 6, 3), survey], ids=["tall", "wide", "survey"]
)
def test_streaming_in_chunks_changes_nothing(data, small_pieces):
    responses, covariates = data()
    whole = GoM(3, [0, 0.5], n_folds=2).fit(responses, covariates)
    scores = whole.transform(responses, covariates)
    small_pieces()
    streamed = GoM(3, [0, 0.5], n_folds=2).fit(responses, covariates)
    assert_same_fit(streamed, whole)
    np.testing.assert_allclose(streamed.cv_.mae, whole.cv_.mae, atol=1e-5)
    torch.testing.assert_close(streamed.transform(responses, covariates), scores)


def test_sparse_codes_and_gaps_give_the_dense_fit():
    responses, covariates = arrays(200, 20, 5, 3, n_levels=3, missing=0.05)
    assert_same_fit(
        GoM(3, 1).fit(sparse.csr_array(responses), sparse.csr_array(covariates)), GoM(3, 1).fit(responses, covariates)
    )


def test_work_that_cannot_fit_is_refused_up_front():
    endless = np.broadcast_to(np.ones(50, np.uint8), (10**11, 50))
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*shard"):
        GoM(3).fit(endless)
    assert devices.free_bytes(torch.device("cpu")) > 0
