"""No tensor is made without a device, which is what a fit on CUDA needs."""

import designs
import numpy as np
import pytest
import torch
from reference import assert_same_fit
from samples import arrays, survey
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgom
from torchgom import GoM, InputError
from torchgom._runtime import choose_device

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")

CASES = {
    "tall": (lambda: arrays(200, 20, 6, 3), {}),
    "wide": (lambda: arrays(170, 200, 6, 3), {"alpha": [0, 1], "n_folds": 2}),
    "sparse": (
        lambda: (sparse.csr_array(arrays(120, 300, 6, 3)[0]), arrays(120, 300, 6, 3)[1]),
        {"alpha": [1], "n_folds": 2},
    ),
    "codes": (lambda: arrays(150, 12, 6, 3, n_levels=3), {"alpha": 1, "n_profiles": "auto"}),
    "survey": (survey, {"alpha": [0, 1], "n_folds": 2}),
    "bayes": (survey, {"alpha": 1, "method": "bayes"}),
    "jml": (survey, {"method": "jml"}),
}


class RejectMeta(TorchDispatchMode):
    """Under `torch.device("meta")`, a tensor made without a device is a meta tensor."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves((args, kwargs, result))):
            raise AssertionError(f"{func} met a tensor made without a device")
        return result


def test_the_check_catches_a_tensor_made_without_a_device():
    with pytest.raises(AssertionError, match="without a device"), torch.device("meta"), RejectMeta():
        torch.zeros(3)


@pytest.mark.parametrize("case", CASES)
def test_every_path_names_its_device(case, tmp_path):
    make, options = CASES[case]
    responses, covariates = make()
    weights = 1 + torch.arange(responses.shape[0]) % 3 / 7
    with torch.device("meta"), RejectMeta():
        model = GoM(**{"n_profiles": 3, "device": "cpu"} | options).fit(responses, covariates, sample_weight=weights)
        model.save(tmp_path / "model.safetensors")
        model = torchgom.load(tmp_path / "model.safetensors", device="cpu")
        probs = model.predict_proba(responses, covariates)
        torchgom.metrics.mae(model(responses, covariates), model.memberships_)
        if case == "tall":
            model.bootstrap(responses, covariates, n_replicates=2, sample_weight=weights)
        if case == "bayes":
            model.membership_intervals()
    assert probs.isfinite().all()


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize("method", ["spectral", "bayes"])
def test_what_is_known_names_its_device(method):
    data = designs.batches(90, 50)
    labels = np.where(data.memberships[:, 1] > 0.8, 1, -1)
    with torch.device("meta"), RejectMeta():
        model = GoM(4, family="counts", method=method, max_iter=3, device="cpu")
        model.fit(data.responses, None, data.item_probs[:, :1], labels, None, data.batch)
        scores = model.fit(data.responses, init=model, batch=data.batch).transform(data.responses, batch=data.batch + 1)
        fewer = model.transform(np.where(np.arange(50) % 3, data.responses, np.nan), batch=data.batch + 1)
    assert torch.cat([scores, fewer]).isfinite().all()


def test_auto_takes_cuda_when_there_is_one_and_never_mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    for count, wanted in [(0, "cpu"), (1, "cuda")]:
        monkeypatch.setattr(torch.cuda, "is_available", lambda count=count: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda count=count: count)
        assert choose_device("auto").type == wanted
    with pytest.raises(InputError, match="not available"):
        choose_device("cuda:1")


@needs_cuda
@pytest.mark.parametrize("case", CASES)
def test_cuda_gives_the_cpu_answer(case):
    make, options = CASES[case]
    on_cpu, on_cuda = (GoM(**{"n_profiles": 3, "device": device} | options).fit(*make()) for device in ("cpu", "auto"))
    assert all(value.is_cuda for value in on_cuda.state_dict().values())
    assert_same_fit(on_cuda, on_cpu, 1e-5)
    torch.testing.assert_close(on_cpu.cuda().transform(*make()), on_cuda.transform(*make()), atol=1e-5, rtol=0)


@needs_cuda
def test_host_data_stream_to_a_full_device(monkeypatch):
    whole = GoM(3, 1).fit(*arrays())
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1, 1))
    assert_same_fit(GoM(3, 1).fit(*arrays()), whole)
