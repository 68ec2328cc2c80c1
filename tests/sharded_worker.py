"""One rank of the fits that test_sharding.py compares: `sharded_worker.py FOLDER RANK WORLD_SIZE`."""

import sys
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from designs import batches, counts, graded, measurements
from samples import arrays, survey
from scipy import sparse

from torchgom import GoM, InputError, _tuning

EDGES = {1: [0, 1], 3: [0, 0.01, 0.6, 1]}
RUNS = batches(200, 50)


def cases():
    responses, covariates = arrays(300, 280, 6, 3)
    tissue, wild = counts(), counts(width=50).responses
    wild[150, 3] = 5000
    return {
        "tall": (arrays(400, 30, 10, 3), {}),
        "wide": (arrays(100, 300, 10, 3), {"alpha": [0, 1], "n_folds": 2}),
        "sparse": ((sparse.csr_array(responses), covariates), {"alpha": 1}),
        "survey": (survey(), {"alpha": [0, 0.3], "n_folds": 2}),
        "auto K": (arrays(300, 30, 10, 3, n_levels=3), {"alpha": 1, "n_profiles": "auto"}),
        "bayes": (survey(), {"alpha": 0.5, "method": "bayes"}),
        "logit": (
            (graded(150, 8).responses.double().numpy(), covariates[:150]),
            {"alpha": 0, "method": "bayes", "link": "logit"},
        ),
        "counts": (
            (sparse.csr_array(tissue.responses), tissue.covariates),
            {"alpha": 0.1, "method": "bayes", "family": "counts"},
        ),
        "gaussian": (
            (measurements(80, 60).responses, covariates[:80]),
            {"alpha": 0.1, "method": "bayes", "family": "gaussian"},
        ),
        "chosen": (arrays(200, 30, 4, 3), {"alpha": 1, "n_profiles": [2, 3]}),
        "restarts": (
            (sparse.csr_array(wild), tissue.covariates),
            {"alpha": 0, "method": "bayes", "family": "counts", "n_profiles": 2, "max_iter": 4},
        ),
        "jml": (survey(), {"method": "jml"}),
        "known": (
            (sparse.csr_array(RUNS.responses.astype(float)), RUNS.covariates),
            {"alpha": 0, "method": "bayes", "family": "counts", "n_profiles": 4, "max_iter": 3},
        ),
    }


def known(rows):
    """The smallest rank has one batch and no label."""
    labels = np.where((RUNS.memberships[:, 1] > 0.8) & (np.arange(200) > 5), "second", None)
    return {"profiles": RUNS.item_probs[:, :1], "labels": labels[rows], "batch": RUNS.batch[rows]}


@patch.multiple(_tuning, RANDOM_STARTS=(1, 1), EM_STEPS=8)  # each step makes the ranks wait for each other
def fit_all(rank, size):
    found = {}
    for name, ((responses, covariates), options) in cases().items():
        rows = slice(*(round(edge * responses.shape[0]) for edge in EDGES[size][rank : rank + 2]))
        weights = (1 + np.arange(responses.shape[0]) % 5 / 7)[rows] if name == "survey" else None
        model = GoM(**{"n_profiles": 3, "device": "cpu"} | options)
        brought = known(rows) if name == "known" else {}
        model.fit(responses[rows], covariates[rows], sample_weight=weights, sharded=size > 1, **brought)
        found[name] = dict(model.state_dict()) | {"alpha": model.alpha_}
    return found


def largest_message(n, rank):
    """The most numbers that this rank sends at once, in a fit with `n` rows a rank."""
    sizes, originals = [], (dist.all_reduce, dist.all_gather)
    dist.all_reduce = lambda tensor, *rest: sizes.append(tensor.numel()) or originals[0](tensor, *rest)
    dist.all_gather = lambda parts, tensor: sizes.append(tensor.numel()) or originals[1](parts, tensor)
    GoM(3, [0, 1], n_folds=2, device="cpu").fit(*arrays(n, 20, 5, 3, seed=rank), sharded=True)
    dist.all_reduce, dist.all_gather = originals
    return max(sizes)


def wrapped(rank, sizes):
    """A sharded fit's tensors, before and after a step of a network that holds it under DDP."""
    responses, covariates = (
        part[sum(sizes[:rank]) :][: sizes[rank]].float() for part in map(torch.as_tensor, arrays(300, 20, 5, 3))
    )
    model = GoM(3, 1, device="cpu").fit(responses, covariates, sharded=True)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    network = torch.nn.parallel.DistributedDataParallel(Network(model))
    for _ in range(2):
        network(responses, covariates).sum().backward()
    return before, dict(model.state_dict())


class Network(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model, self.head = model, torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1))

    def forward(self, *data):
        return self.head(self.model(*data))


def refusal(rank):
    responses, covariates = arrays(50, 10, 3, 2)
    try:
        GoM(2, device="cpu").fit(responses, covariates[: 50 - rank], sharded=True)
    except InputError as error:
        return str(error)


if __name__ == "__main__":
    folder, rank, size = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(minutes=3), size, rank)
    extras = {"messages": [largest_message(n, rank) for n in (500, 5000)], "refusal": refusal(rank)}
    extras["wrapped"] = [wrapped(rank, sizes) for sizes in ([99, 101, 50], [101, 99, 50])]
    torch.save(fit_all(rank, size) | extras, folder / f"{rank}.pt")
    dist.destroy_process_group()
