"""Compare every method, family and link on a GPU with the CPU, and print the timings. Exits with 1 if any differs.

python scripts/check_gpu.py                # on the first CUDA device
python scripts/check_gpu.py --device cpu   # without one, to see that it runs

Each case is fitted on both devices. The GPU's model then scores new subjects, passes a gradient, and is saved and
opened on the CPU. A last fit, under torch's deterministic algorithms, must run too.
"""

import argparse
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchgom
from torchgom.families import FAMILIES

TOLERANCE = 5e-3
"""In the mean absolute difference of the memberships. Rounding can end an iteration a step sooner or later."""
COLUMNS = f"{'':<44}{'CPU s':>8}{'device s':>10}{'fit':>10}{'scores':>10}{'gradient':>10}"


def combinations() -> Iterator[dict[str, str]]:
    """Those that `GoM` accepts."""
    return ({"family": x.name, "method": method, "link": x.link} for x in FAMILIES for method in x.methods)


def draw(family: str, n_subjects: int, n_items: int) -> tuple[Tensor, dict[str, Tensor]]:
    """Responses of this family, and two views of covariates."""
    n_levels, generator = 3 if family == "categorical" else 2, torch.Generator().manual_seed(0)
    data = torchgom.simulate(n_subjects, n_items, 8, n_levels=n_levels, missing=0.05, concentration=0.3)
    responses, means = data.responses, data.memberships @ data.item_probs.T
    if family == "counts":
        responses = torch.poisson(3 * means**3, generator)
    if family == "dosage":
        responses = torch.binomial(torch.full_like(means, 2), means, generator) + 0 * responses
    return responses, {"first": data.covariates[:, :5], "second": data.covariates[:, 5:]}


def cases(n_subjects: int, n_items: int, quick: bool) -> Iterator[tuple[str, dict[str, Any], Any, Any]]:
    """Each combination at a fixed α, and then each family's searches and other shapes of data."""
    for settings in combinations():
        yield ", ".join(settings.values()), settings | {"alpha": 1.0}, *draw(settings["family"], n_subjects, n_items)
    for family in dict.fromkeys(family.name for family in FAMILIES):
        settings, (responses, views) = {"family": family}, draw(family, n_subjects, n_items)
        yield f"{family}, the default call", settings | ({"n_folds": 2} if quick else {}), responses, views
        settings["alpha"] = 1.0
        yield f"{family}, sparse", settings, responses.nan_to_num().clamp(max=1).to_sparse(), views
        if not quick:
            yield f"{family}, distilled", settings | {"distill": True}, responses, views
            yield f"{family}, wide", settings, *draw(family, 2 * n_items, n_subjects // 4)
            for rule in ("auto", "screenot", "cv"):
                yield f"{family}, n_profiles={rule}", settings | {"n_profiles": rule}, responses, views


def timed_fit(settings: dict[str, Any], responses: Any, views: Any, device: str) -> tuple[torchgom.GoM, float]:
    start = time.perf_counter()
    model = torchgom.GoM(**{"n_profiles": 3} | settings, device=device).fit(responses, views)
    model.memberships_.cpu()  # waits for the device
    return model, time.perf_counter() - start


def scored(model: torchgom.GoM, responses: Tensor, views: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The first subjects' probabilities, and a gradient of their memberships."""
    views = {name: view[:32].clone().requires_grad_() for name, view in views.items()}
    responses = responses.to_dense()[:32]
    total = model(responses, views).square().sum() + 0 * views["first"].nansum()  # jml uses no covariates
    return model.predict_proba(responses, views).cpu(), torch.autograd.grad(total, views["first"])[0]


def compare(settings: dict[str, Any], responses: Any, views: Any, device: str, quick: bool) -> tuple[list[float], ...]:
    """The seconds on the CPU and on the device, and the differences in the fit, the scores and the gradient."""
    expected, on_cpu = timed_fit(settings, responses, views, "cpu")
    torch.use_deterministic_algorithms(True)
    try:
        model, on_device = timed_fit(settings, responses, views, device)  # which also loads the kernels
    finally:
        torch.use_deterministic_algorithms(False)
    if not quick:
        model, on_device = timed_fit(settings, responses, views, device)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.safetensors"))
        opened = torchgom.load(Path(folder, "model.safetensors"), device="cpu")
        pairs = zip(scored(model, responses, views), scored(opened, responses, views), strict=True)
    differences = [float((ours - theirs).abs().mean()) for ours, theirs in pairs]
    return [on_cpu, on_device], [torchgom.metrics.mae(model.memberships_, expected.memberships_), *differences]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or cpu")
    parser.add_argument("--subjects", type=int, default=4000, help="N; try 100000 to see what the GPU gains")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller cases")
    chosen = parser.parse_args(arguments)
    if chosen.device != "cpu" and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device. Install a CUDA build of torch, or pass --device cpu.")
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # which deterministic products need
    name = "the CPU" if chosen.device == "cpu" else torch.cuda.get_device_name(chosen.device)
    print(f"torch {torch.__version__} on {name}. The last three columns are mean differences.\n{COLUMNS}")
    failures = 0
    for name, *case in cases(*((120, 16) if chosen.quick else (chosen.subjects, 40)), chosen.quick):
        if chosen.only not in name:
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=torchgom.GoMWarning):
                seconds, differences = compare(*case, chosen.device, chosen.quick)
        except Exception:  # the other cases are still worth seeing
            print(f"{name:<44}FAILED\n{traceback.format_exc()}", flush=True)
            failures += 1
            continue
        agrees = all(difference <= TOLERANCE for difference in differences)
        figures = f"{seconds[0]:>8.2f}{seconds[1]:>10.2f}" + "".join(f"{x:>10.1e}" for x in differences)
        print(f"{name:<44}{figures}{'' if agrees else '  DIFFERS'}", flush=True)
        failures += not agrees
    print(f"Cases that failed: {failures}." if failures else "Every case agrees.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
