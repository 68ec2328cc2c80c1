"""Autocast and TF32, which a training loop may have switched on, reach no public function and are left as found."""

from contextlib import suppress

import pytest
import torch
from layer_cases import METHODS, awkward, fitted
from torch import backends
from torch.utils._python_dispatch import TorchDispatchMode

import torchgom

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchgom.GoMWarning"),
    pytest.mark.skipif(not hasattr(backends, "fp32_precision"), reason="this torch has only the older switch"),
]

SWITCHES = {
    "none": lambda: None,
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "everywhere": lambda: setattr(backends, "fp32_precision", "tf32"),
    "cuda": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "cpu": lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "bf16"),
}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "mv", "addmv"}


@pytest.fixture(autouse=True)
def default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
        switch.fp32_precision = "none"


def switches():
    found = [switch.fp32_precision for switch in (backends, backends.cuda.matmul, backends.mkldnn.matmul)]
    for older in (torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32):
        with suppress(RuntimeError):
            found.append(older())
    return found


class Products(TorchDispatchMode):
    """Notes the dtype and the switches that each matrix product meets."""

    def __init__(self):
        super().__init__()
        self.met = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in PRODUCTS:
            self.met |= {args[0].dtype, *switches()[1:]}
        return func(*args, **kwargs or {})

    def assert_exact(self):
        assert "ieee" in self.met
        assert self.met <= {torch.float32, torch.float64, "ieee", "highest", False}


@pytest.mark.parametrize("switch", SWITCHES)
def test_a_switch_is_off_inside_and_as_it_was_afterwards(switch):
    SWITCHES[switch]()
    before = switches()
    with Products() as products:
        torchgom.hetero_pca(torchgom.simulate(30, 10).responses, 2)
    with pytest.raises(torchgom.InputError):
        torchgom.hetero_pca(torch.ones(3), 2)
    products.assert_exact()
    assert switches() == before


def test_a_switch_that_was_inherited_still_is():
    SWITCHES["everywhere"]()
    torchgom.successive_projection(torch.eye(3))
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == "ieee"


def test_every_public_function_computes_in_full_precision():
    data, models = torchgom.simulate(60, 12, 4), [fitted(method) for method in METHODS]
    given = data.responses, data.covariates
    SWITCHES["medium"]()
    with torch.autocast("cpu", dtype=torch.bfloat16), Products() as products:
        torchgom.successive_projection(torchgom.hetero_pca(data.responses, 3)[1])
        torchgom.metrics.mae(torchgom.project_to_simplex(data.covariates[:, :3]), data.memberships)
        model = torchgom.GoM(3, 1).fit(*given)
        model.diagnostics(*given), model.bootstrap(*given, n_replicates=2), model.to_frames()
        layer = torchgom.MembershipLayer(model).refit(*given)
        layer.reconstruction_loss(data.responses, layer(*given)), layer.item_probs
        for model in models:
            model(*awkward(6)), model.predict_proba(*awkward(6))
        models[1].membership_intervals()
    products.assert_exact()
