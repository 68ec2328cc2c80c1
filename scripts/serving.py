"""Export a model's memberships and predictions, and run them in ONNX Runtime. For the tests and the benchmarks."""

from collections.abc import Callable, Sequence

import onnxruntime
import torch
from torch import Tensor, nn


class Served(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(
        self, responses: Tensor, covariates: Tensor | None = None, logits: Tensor | None = None
    ) -> list[Tensor]:
        return [call(responses, covariates, prior_logits=logits) for call in (self.model, self.model.predict_proba)]


def exported(network: nn.Module, inputs: Sequence[Tensor]) -> torch.export.ExportedProgram:
    batch = torch.export.Dim("batch")
    return torch.export.export(network, tuple(x.clone() for x in inputs), dynamic_shapes=[{0: batch}] * len(inputs))


def by_onnx_runtime(program: torch.export.ExportedProgram) -> Callable[..., list[Tensor]]:
    session = onnxruntime.InferenceSession(torch.onnx.export(program, verbose=False).model_proto.SerializeToString())

    def run(*inputs: Tensor) -> list[Tensor]:
        named = {place.name: value.numpy() for place, value in zip(session.get_inputs(), inputs, strict=True)}
        return [torch.from_numpy(output) for output in session.run(None, named)]

    return run
