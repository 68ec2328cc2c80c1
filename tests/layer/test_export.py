"""Serving: `torch.export`, and ONNX against ONNX Runtime."""

import pytest
import torch
from layer_cases import awkward, close, fitted, quietly
from serving import Served, by_onnx_runtime, exported

from torchgom import GoM, MembershipLayer
from torchgom.linalg import matrix

pytestmark = pytest.mark.filterwarnings("ignore:.*no response and no covariate:torchgom.GoMWarning")


def logit_layer():
    layer = MembershipLayer(quietly(GoM(3, 0.5, method="bayes", link="logit").fit, *awkward(200)))
    for parameter in layer.parameters():
        parameter.data = 0.3 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0))
    return layer


CASES = {"spectral": lambda: fitted("spectral"), "bayes": lambda: fitted("bayes"), "logit layer": logit_layer}


@pytest.mark.parametrize("case", CASES)
def test_memberships_and_predictions_export_with_a_dynamic_batch(case):
    """It is traced on complete rows, and run on gaps, a blank subject and an unseen level."""
    network, logits = Served(CASES[case]()).eval(), [torch.linspace(-5, 5, 120).view(40, 3)] * ("layer" in case)
    given = [*awkward(40), *logits]
    program = exported(network, [part[:6].nan_to_num(1) for part in given])
    run, given[0][5, 9] = by_onnx_runtime(program), 7
    for rows in (slice(None), slice(7, 8)):
        parts = [part[rows] for part in given]
        wanted = quietly(network, *parts)
        close(program.module()(*parts), wanted)
        close(run(*parts), wanted)


def test_the_exported_inverse_is_lapacks(monkeypatch):
    factors = torch.randn(5, 6, 6, generator=torch.Generator().manual_seed(0))
    general, positive = factors * (1 - torch.eye(6)), 1e5 * (factors @ factors.mT + torch.eye(6))
    monkeypatch.setattr(matrix, "is_exporting", lambda: True)
    close(matrix.inverse(general) @ general, torch.eye(6).expand(5, 6, 6), 1e-4)
    close(matrix.log_determinant(general), general.slogdet().logabsdet, 1e-4)
    close(matrix.inverse(positive, is_positive=True) @ positive, torch.eye(6).expand(5, 6, 6), 1e-5)
