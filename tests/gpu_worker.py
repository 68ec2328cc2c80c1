"""Checks of what a fit asks of a GPU. `test_pretended_gpu.py` runs each in a process that has the pretended one."""

import gc
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

import designs
import launches
import numpy as np
import pytest
import torch
from pretend_gpu import GPU
from samples import survey
from scipy import sparse

import torchgom
from torchgom import GoM, InputError, fitting
from torchgom import _tuning as tuning
from torchgom.estimators.memory import needed_bytes
from torchgom.linalg import devices


def measured(model, *data, free=1 << 33):
    """The most bytes that the fit held."""
    gc.collect()
    GPU.reset(free)
    before = GPU.used
    model.fit(*data)
    return GPU.peak - before


def sparse_counts(n, width, k, depth):
    return sparse.csr_array(designs.counts(n, width, k, depth, concentration=0.1).responses.astype(np.float32))


def the_pretence():
    """It must object where CUDA would, or the other checks could not fail."""
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2).cuda() + torch.ones(2)
    GPU.reset(1000)
    ones = torch.ones(100).cuda()
    ones.index_add(0, torch.zeros(100, dtype=torch.uint8).cuda()[:1].long(), ones[:1])
    assert (GPU.uploaded, sum(GPU.unordered.values())) == (500, 1)
    with pytest.raises(torch.OutOfMemoryError):
        torch.ones(200, device="cuda")
    GPU.reset()


def launches_and_waits():
    cases = launches.cases()
    budgets = {
        "The default fit, 600 × 60 counts": (12_000, 300),
        "Likert, bayes": (10_000, 400),
        "forward, bayes, counts": (500, 1),
    }
    for name, (most_launches, most_waits) in budgets.items():
        found = launches.counted(cases[name]())
        assert found["launches"] <= most_launches, (name, found)
        assert found["waits"] <= most_waits, (name, found)


def the_estimate_bounds_the_peak():
    """The data are kept on the host, so that the whole peak is the fit's. The first case once took 2,400 B an entry."""
    tall, wide = torchgom.simulate(9000, 10, 4, 4, n_levels=4, missing=0.1), torchgom.simulate(150, 3000, 4)
    cases = [
        (GoM(20, family="counts", method="bayes"), sparse_counts(1500, 200, 20, 25)),
        (GoM(6, family="counts", method="bayes"), sparse_counts(100, 8000, 6, 400)),
        (GoM(4, family="dosage", method="bayes"), designs.genotypes(5000, 60, 4).responses.astype(np.int8)),
        (GoM(4, 1.0, method="bayes"), tall.responses, tall.covariates),
        (GoM(3, n_folds=2), wide.responses, wide.covariates),
    ]
    estimates = []

    def check_memory(shape, k, settings, device, again=False):
        estimates.append(needed_bytes(shape, k, settings, device))
        devices.reserve(device, 1 << 60)

    tuning.CELLS["cuda"], tuning.NEWTON_ITERATIONS, tuning.LBFGS_ITERATIONS = 1 << 17, 2, 6
    with patch.object(fitting, "check_memory", check_memory):
        for model, *data in cases:
            peak = measured(model, *data)
            assert peak < estimates[-1] < 6 * peak, (model, peak, estimates[-1])


def counts_larger_than_the_device_stream():
    """Deep rows, so that the entries outweigh what is held for each subject and feature."""
    tuning.NEWTON_ITERATIONS = 2
    counts = sparse.csr_array(designs.counts(3000, 2400, 2, 900).responses.astype(np.float32))
    free = 12 << 20
    assert counts.nnz * 10 > free  # by rows and by columns, an index and a byte each
    expected = GoM(2, family="counts", method="bayes", device="cpu").fit(counts)
    model = GoM(2, family="counts", method="bayes")
    assert measured(model, counts, free=free) < free
    assert torchgom.metrics.mae(model.memberships_, expected.memberships_) < 1e-4
    with pytest.raises(InputError, match="needs about"):
        measured(GoM(30, family="counts", method="bayes"), counts, free=free)


def data_that_fit_are_sent_once():
    genotypes = designs.genotypes(300, 4000).responses.astype(np.int8)
    tuning.RESIDENT_BYTES = 0  # as for a large matrix, of which no converted copy is kept
    measured(GoM(3, family="dosage", method="bayes"), genotypes)
    assert genotypes.nbytes <= GPU.uploaded < 1.5 * genotypes.nbytes


def no_sum_is_in_an_unfixed_order():
    GPU.reset()
    for settings in ({}, {"method": "bayes", "link": "logit"}):
        GoM(3, 1.0, **settings).fit(*survey()).predict_proba(*survey())
    counts = designs.counts()
    GoM(3, 1.0, family="counts", method="bayes").fit(sparse.csr_array(counts.responses), counts.covariates)
    assert not GPU.unordered


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:]:
        globals()[name]()
