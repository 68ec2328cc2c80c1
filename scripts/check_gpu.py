"""Compare every method, family and link on a GPU with the CPU, and print the timings. Exits with 1 if any differs.

python scripts/check_gpu.py                # on the first CUDA device
python scripts/check_gpu.py --device cpu   # without one, to see that it runs

Each case is fitted on both devices. The GPU's model then scores new subjects, passes a gradient, and is saved and
opened on the CPU. A fit under torch's deterministic algorithms must run too, and two fits must be the same to the bit.
Then come sparse scoring, data that stream, the layer, an encoder, the callback and the commands, on both devices.
"""

import argparse
import contextlib
import io
import logging
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lightning
import numpy as np
import pandas as pd
import torch
from printing import timed
from scipy import sparse
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchgom
from torchgom import _tuning
from torchgom.driver.main import main as command_line
from torchgom.families import FAMILIES
from torchgom.linalg import sparse as sparse_matrices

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
    for family in ("categorical", "counts") if quick else dict.fromkeys(family.name for family in FAMILIES):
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
        (first, _), (model, on_device) = (timed_fit(settings, responses, views, device) for _ in range(2))
        assert torch.equal(first.memberships_, model.memberships_), "the same seed gave another fit"
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.safetensors"))
        opened = torchgom.load(Path(folder, "model.safetensors"), device="cpu")
        pairs = zip(scored(model, responses, views), scored(opened, responses, views), strict=True)
    differences = [float((ours - theirs).abs().mean()) for ours, theirs in pairs]
    return [on_cpu, on_device], [torchgom.metrics.mae(model.memberships_, expected.memberships_), *differences]


def sparse_counts(n_subjects: int, n_features: int = 100) -> Any:
    counts = draw("counts", n_subjects, n_features)[0]
    return sparse.csr_array((counts * (counts > 1)).numpy())


def sparse_scoring(n_subjects: int, device: str) -> list[Tensor]:
    """From SciPy's layout and from torch's."""
    counts = sparse_counts(n_subjects)
    model = torchgom.GoM(3, family="counts", method="bayes", device=device).fit(counts)
    batch = torch.from_numpy(counts[:32].toarray()).to_sparse_csr().to(device)
    fewer = np.where(np.arange(counts.shape[1]) % 3, counts[:32].toarray(), np.nan)  # a third were not measured
    return [model.transform(counts), model.transform(fewer), model(batch), model.log_prob(counts[:32]) / 100]


def streaming(n_subjects: int, device: str) -> list[Tensor]:
    """Counts that are kept on the host, as they are when the device has no room for them."""
    with patch.object(sparse_matrices, "storage", lambda *_: torch.device("cpu")):
        model = torchgom.GoM(3, family="counts", method="bayes", device=device).fit(sparse_counts(n_subjects))
    return [model.memberships_]


def trust(n_subjects: int, device: str) -> list[Tensor]:
    """A list of K, stability, effects in clusters, and random starts for counts."""
    responses, views = draw("categorical", n_subjects, 16)
    model, clusters = torchgom.GoM([2, 3], device=device).fit(responses), torch.arange(n_subjects) // 5
    stability = model.stability(responses, n_splits=1, clusters=clusters)
    with patch.multiple(_tuning, EFFECT_REPLICATES=4, RANDOM_STARTS=(1, 1), EM_STEPS=3, CLEAR=0):
        effects = model.effects(responses, predictors=views["first"][:, :2].nan_to_num(), clusters=clusters)
        restarted = torchgom.GoM(2, family="counts", method="bayes", device=device).fit(sparse_counts(n_subjects))
    return [torch.tensor(stability.to_numpy()), torch.tensor(effects["upper"].to_numpy()), restarted.memberships_]


def known(n_subjects: int, device: str) -> list[Tensor]:
    """Given profiles, labels and an earlier model. For counts, batches too, of which one is new."""
    responses, results = draw("categorical", n_subjects, 16)[0], []
    batch = torch.arange(n_subjects) * 2 // n_subjects
    for family, data, own in (("categorical", responses, None), ("counts", sparse_counts(n_subjects), batch)):
        first = torchgom.GoM(3, family=family, device=device).fit(data, batch=own)
        labels = torch.where(first.memberships_[:, 1] > 0.9, 1, -1)
        model = torchgom.GoM(3, family=family, method="bayes", max_iter=3, device=device)
        results.append(model.fit(data, None, first.item_probs_[:, :1], labels, first, own).memberships_)
    return [*results, first.transform(data, batch=2 * batch)]


def layer(n_subjects: int, device: str) -> list[Tensor]:
    """Made on the CPU, moved, trained for a step and refitted."""
    responses, views = draw("categorical", n_subjects, 16)
    own = torchgom.MembershipLayer(torchgom.GoM(3, 1.0, device=device).fit(responses, views["first"]).cpu()).to(device)
    responses, covariates = responses.to(device), views["first"].to(device)
    optimiser = torch.optim.SGD(own.parameters(), lr=0.1)
    own.reconstruction_loss(responses, own(responses, covariates)).backward()
    optimiser.step()
    return [own(responses, covariates), own.item_probs, own.refit(responses, 2 * covariates)(responses, covariates)]


def encoder(n_subjects: int, device: str) -> list[Tensor]:
    """A step on the marginal likelihood under prior logits, then predictions and a posterior."""
    responses, views = draw("categorical", n_subjects, 16)
    model = torchgom.GoM(3, method="bayes", link="logit", device="cpu").fit(responses)
    own = torchgom.MembershipLayer(model).to(device)
    logits = views["first"][:, :3].nan_to_num().to(device).requires_grad_()
    own.log_prob(responses.to(device), prior_logits=logits).mean().neg().backward()
    torch.optim.SGD(own.parameters(), lr=1.0).step()
    posterior = own.posterior(responses, prior_logits=logits)
    assert posterior.log_prob(posterior.rsample((2,))).isfinite().all()
    return [logits.grad, own.item_shift, own.predict_proba(None, prior_logits=logits), *posterior.interval()]


class Network(lightning.LightningModule):
    def __init__(self, device: str) -> None:
        super().__init__()
        self.encoder, self.layer = nn.Linear(5, 4), torchgom.MembershipLayer(torchgom.GoM(3, 1.0, device=device))

    def forward(self, responses: Tensor, inputs: Tensor) -> Tensor:
        return self.layer(responses, self.encoder(inputs))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.layer.reconstruction_loss(batch[0], self(*batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.05)


def callback(n_subjects: int, device: str) -> list[Tensor]:
    """On a layer with no fit yet, for two epochs."""
    torch.manual_seed(0)
    (responses, views), network, place = draw("categorical", n_subjects, 16), Network(device), torch.device(device)
    subjects = TensorDataset(responses, views["first"].nan_to_num())
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    refits = torchgom.RefitCallback(network.layer, network.encoder, subjects)
    devices = 1 if place.index is None else [place.index]
    trainer = lightning.Trainer(accelerator=place.type, devices=devices, max_epochs=2, callbacks=[refits], **quiet)
    trainer.fit(network, DataLoader(subjects, batch_size=n_subjects // 2))
    return [network(*subjects.tensors), network.layer.weight]


def commands(n_subjects: int, device: str) -> list[Tensor]:
    """`torchgom fit`, with its report, and then `torchgom predict`."""
    responses, views = draw("categorical", n_subjects, 16)
    table = pd.DataFrame(responses.numpy()).add_prefix("q").join(pd.DataFrame(views["first"].numpy()).add_prefix("x"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        table.to_csv("survey.csv", index=False)
        fit = "fit --data.covariates x* --model.n_profiles 3 --model.n_folds 2 --out run"
        predict = "predict --model_path run/model.safetensors --out new.csv"
        shared = f"--data.path survey.csv --trainer.accelerator {torch.device(device).type}"
        for command in (f"{fit} {shared} --model.device {device}", f"{predict} {shared}"):
            with patch.object(sys, "argv", ["torchgom", *command.split()]):
                assert not command_line(), f"torchgom {command} failed"
        results = (pd.read_csv(name).filter(like="profile_") for name in ("run/memberships.csv", "new.csv"))
        return [torch.tensor(result.to_numpy(float)) for result in results]


def compare_use(use: Callable[[int, str], list[Tensor]], n_subjects: int, device: str) -> tuple[list[float], ...]:
    """The seconds on the CPU and on the device, and the differences in its results."""
    (expected, on_cpu), (found, on_device) = (timed(use, n_subjects, place) for place in ("cpu", device))
    pairs = zip(found, expected, strict=True)
    return [on_cpu, on_device], [float((ours.detach().cpu() - theirs.detach()).abs().mean()) for ours, theirs in pairs]


def checks(n_subjects: int, n_items: int, device: str, quick: bool) -> Iterator[tuple[str, Callable[[], Any]]]:
    for name, *case in cases(n_subjects, n_items, quick):
        yield name, partial(compare, *case, device, quick)
    for use in (sparse_scoring, streaming, trust, known, layer, encoder, callback, commands):
        yield use.__name__.replace("_", " "), partial(compare_use, use, n_subjects, device)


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
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    failures = 0
    for name, check in checks(*((120, 16) if chosen.quick else (chosen.subjects, 40)), chosen.device, chosen.quick):
        if chosen.only not in name:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                seconds, differences = check()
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
