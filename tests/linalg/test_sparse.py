"""Sparse products against their dense forms, on the CPU's path and on the GPU's."""

import numpy as np
import pytest
import torch
from scipy import sparse

from torchgom import _tuning as tuning
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.sparse import Compressed, SparseMatrix
from torchgom.linalg.subjects import Subjects

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
]


@pytest.fixture
def dense(monkeypatch):
    monkeypatch.setitem(tuning.CELLS, "cpu", 200)
    values = np.random.default_rng(0).poisson(0.4, (40, 30))
    values[[0, 7, 39]] = values[:, [0, 29]] = 0
    return values


def normal(*shape, device="cpu"):
    return torch.from_numpy(np.random.default_rng(1).normal(size=shape)).to(device)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", ["u1", "u2", "i4", "f4"])
def test_lines_do_what_the_dense_matrix_does(dense, kind, device):
    lines = Compressed.from_scipy(sparse.csr_array(dense.astype(kind))).to(torch.device(device))
    whole, table, own = (
        torch.tensor(dense, device=device).double(),
        normal(30, 11, device=device),
        normal(40, 11, device=device),
    )
    for product in (lines.times, lines.by_bags, lines.by_segments):
        torch.testing.assert_close(product(table), whole @ table)
        assert torch.equal(product(table), product(table))
    torch.testing.assert_close(lines.transposed().times(own), whole.T @ own)
    for left in (own, own.clone().requires_grad_()):
        torch.testing.assert_close(lines.dots(left, table), (own @ table.T)[whole > 0])
    both = lines.dots(torch.stack([own, -own]), torch.stack([table, 2 * table]))
    torch.testing.assert_close(both, torch.stack([(x * own @ table.T)[whole > 0] for x in (1, -2)]))
    chosen = torch.tensor([0, 3, 7, 8, 39], device=device)
    assert torch.equal(lines.take(chosen).dense(torch.float64), whole[chosen])
    assert torch.equal(Compressed.from_dense(whole)[3:9].dense(torch.float64), whole[3:9])


def test_a_rescaled_sparse_matrix_is_the_rescaled_dense_one(dense):
    rows = Subjects(40, torch.device("cpu")).times(normal(40).abs())
    both = (
        SparseMatrix.from_scipy(sparse.csr_array(dense), rows, torch.float64),
        DataMatrix.of(torch.tensor(dense).double(), rows),
    )
    found, wanted = (
        [
            x.times(normal(3, 30)),
            x.sum_over_subjects(normal(3, 40)),
            x.row_norms,
            x.block(slice(5, 20)),
            *x.moments(False),
        ]
        for x in (matrix.rescaled(normal(40), normal(30)) for matrix in both)
    )
    torch.testing.assert_close(found, wanted)
