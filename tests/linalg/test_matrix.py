"""One suite for every kind of `DataMatrix`, against NumPy on the dense array."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse

from torchgom import _tuning as tuning
from torchgom.linalg import tiles
from torchgom.linalg.matrix import DataMatrix, column_gram, tall_product
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects
from torchgom.linalg.tiles import TiledMatrix, pieces, row_sums

close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9)


def as_sparse(values, subjects):
    return SparseMatrix.from_scipy(sparse.csr_array(values), subjects, torch.float64)


def twos_and_halves(values):
    return [torch.full((size,), factor).double() for size, factor in zip(values.shape, (2, 0.5), strict=True)]


KINDS = {
    "dense": lambda x, subjects: DataMatrix.of(torch.tensor(x), subjects),
    "streamed": lambda x, subjects: DataMatrix(subjects, x.shape[1], torch.float64, lambda rows: torch.tensor(x[rows])),
    "mapped": lambda x, subjects: DataMatrix.of(torch.tensor(x - 1), subjects).map(lambda block, _: block + 1),
    "tiled": lambda x, subjects: TiledMatrix.converting(torch.tensor(x).to(torch.int8), subjects, torch.float64),
    "sparse": as_sparse,
    "sparse, rescaled": lambda x, subjects: as_sparse(x, subjects).rescaled(*twos_and_halves(x)),
}


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def piece_size(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setitem(tuning.CELLS, "cpu", 600)
        monkeypatch.setattr(tuning, "RESIDENT_BYTES", 0)
        monkeypatch.setattr(tiles, "_LEAST_SIDE", 16)


@pytest.fixture(params=[(300, 21, False), (300, 21, True), (40, 90, True)], ids=["tall", "weighted", "wide"])
def truth(request):
    """Counts with an empty row and an empty column, the subjects' weights, and the subjects."""
    (n, width, is_weighted), rng = request.param, np.random.default_rng(0)
    values, subjects = rng.poisson(0.7, (n, width)).astype(float), Subjects(n, torch.device("cpu"))
    values[3], values[:, 5] = 0, 0
    weights = rng.integers(0, 4, n).astype(float) if is_weighted else np.ones(n)
    return values, weights, subjects.weighted(torch.tensor(weights), None) if is_weighted else subjects


@pytest.fixture(params=KINDS)
def matrix(request, truth):
    return KINDS[request.param](truth[0], truth[2])


def dense(matrix):
    return torch.cat([block for _, block in matrix.blocks()])


def normal(*shape):
    return torch.tensor(np.random.default_rng(1).normal(size=shape))


def test_every_class_of_matrix_is_in_the_suite():
    subjects = Subjects(2, torch.device("cpu"))
    assert {type(make(np.eye(2), subjects)) for make in KINDS.values()} == {DataMatrix, *DataMatrix.__subclasses__()}


def test_products(matrix, truth):
    (values, weights, _), (n, width) = truth, truth[0].shape
    by_column, by_subject = normal(3, width), normal(3, n)
    close(matrix.times(by_column), by_column.numpy() @ values.T)
    close(matrix.sum_over_subjects(by_subject), by_subject.numpy() * weights @ values)
    close(matrix.gram_times(by_subject), by_subject.numpy() * weights @ values @ values.T)
    close(column_gram([matrix]), values.T * weights @ values)
    close(matrix.row_gram, values @ values.T)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize(("n_vectors", "length"), [(3, 100), (3, 2048), (3, 2051), (128, 5003)])
def test_a_product_split_between_threads_is_the_plain_one(monkeypatch, threads, n_vectors, length):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    vectors, block = normal(n_vectors, length), normal(7, length).T
    close(tall_product(vectors, block), vectors.numpy() @ block.numpy())


def test_moments_are_those_of_the_repeated_rows(matrix, truth):
    repeated = truth[0].repeat(truth[1].astype(int), 0)
    count, mean, variance = matrix.moments(False)
    close(count, len(repeated))
    close(mean, repeated.mean(0))
    close(matrix.column_means(), repeated.mean(0))
    close(variance, repeated.var(0, ddof=1))
    close(matrix.row_norms, (truth[0] ** 2).sum(1))


def test_views(matrix, truth):
    values, (n, width) = truth[0], truth[0].shape
    by_row, by_column, chosen = normal(n), normal(width), torch.arange(1, n, 3)
    close(dense(matrix), values)
    close(dense(matrix.resident()), values)
    close(dense(matrix.columns(slice(2, 9))), values[:, 2:9])
    close(dense(matrix.take(chosen, Subjects(len(chosen), chosen.device))), values[1::3])
    close(dense(matrix.rescaled(by_row, by_column)), values * by_row.outer(by_column).numpy())
    close(dense(matrix.scaled(lambda i, j: by_row[i] * by_column[j])), values * by_row.outer(by_column).numpy())
    close(matrix.under(Subjects(n, chosen.device)).column_means(), values.mean(0))


@pytest.mark.parametrize("by_column", [False, True])
def test_pieces_hold_every_entry_once(matrix, truth, by_column):
    values = truth[0].T if by_column else truth[0]
    own, table, total = normal(len(values), 4), normal(values.shape[1], 4), torch.zeros(len(values), 4).double()
    for piece in pieces(matrix, by_column=by_column):
        total[piece.lines] += piece.times(piece.values * piece.dots(own, table), table)
    close(total, (values * (own @ table.T).numpy()) @ table.numpy())
    close(row_sums(matrix, lambda piece: piece.totals(piece.values)), truth[0].sum(1))
