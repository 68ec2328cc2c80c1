"""The most memory that a fit takes beside its data, and refusing, before it starts, one that cannot have it."""

from typing import NamedTuple

import torch

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.observations import Observations
from torchgom.encoding.table import Table
from torchgom.estimators import estimator_for
from torchgom.estimators.factors import has_factors
from torchgom.estimators.settings import Settings
from torchgom.linalg import devices
from torchgom.linalg.eigen import is_tall
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import gather


class Shape(NamedTuple):
    """Of one process's data."""

    n: int
    n_responses: int
    n_covariates: int
    itemsize: int
    is_sparse: bool
    for_factors: int = 0
    """The bytes of the features' factors, and of sparse counts that are divided by them."""

    @staticmethod
    def of_tables(tables: list[Table]) -> "Shape":
        """Before encoding, when an item is still one column."""
        itemsize = 8 if any(table.is_float64 for table in tables) else 4
        return Shape(tables[0].n, tables[0].width, sum(x.width for x in tables[1:]), itemsize, tables[0].is_sparse)

    @staticmethod
    def of(data: Observations) -> "Shape":
        matrix, n_covariates = data.responses.matrix, sum(part.matrix.n_cols for part in data.parts[1:])
        for_factors, itemsize = 0, matrix.dtype.itemsize
        if has_factors(data.responses):  # two copies may be alive, each by rows and by columns
            lines = matrix.by_row if isinstance(matrix, SparseMatrix) else None
            n_stored = 0 if lines is None or lines.streams_to else len(lines.values)
            for_factors = 4 * itemsize * n_stored + 128 * data.responses.known.n_batches * matrix.n_cols
        return Shape(
            data.subjects.n, matrix.n_cols, n_covariates, itemsize, isinstance(matrix, SparseMatrix), for_factors
        )


def needed_bytes(shape: Shape, k: int, settings: Settings, device: torch.device) -> int:
    """An upper bound. Each term counts the copies that are alive at once, and tests hold it to the measured peak."""
    n, n_responses, n_covariates, itemsize, _, for_factors = shape
    width = n_responses + n_covariates

    # Chunks of work, and the matrices that are small enough to keep: filled, rescaled, or without a fold.
    work = 16 * itemsize * min(devices.cells_at_once(device), n * (width + 64 * k))
    whole, most = n * width * itemsize, devices.resident_bytes(device)
    kept = for_factors + 6 * (whole if whole <= most else min(most, _sample_size(shape) * width * itemsize))

    # The spectral start's memory is free again, but for its results, before the estimator refines it.
    results = 4 * k * n * itemsize + 32 * k * width + _gram_bytes(n, n_covariates)
    refining = results + estimator_for(settings).needed_bytes(n, n_responses, n_covariates > 0, k, itemsize, device)
    return work + kept + max(_spectral_bytes(shape, k, settings) + _search_bytes(shape, k, settings, device), refining)


def _spectral_bytes(shape: Shape, k: int, settings: Settings) -> int:
    n, n_responses, n_covariates, itemsize, is_sparse, _ = shape
    width, size = n_responses + n_covariates, k + tuning.GUARD_VECTORS
    by_columns = is_tall(n, width, is_sparse)
    # Vectors over the subjects: k-means takes them in float64, and Davidson keeps a basis and its images.
    vectors = 3 * k + 11 + 6 * k * settings.response_family.keeps_sparse
    vectors += 0 if by_columns else size * (36 if n_covariates else 20)
    total = n * vectors * itemsize + 96 * width * size + _gram_bytes(n, n_covariates)
    if by_columns or n <= min(width, tuning.LARGEST_GRAM):
        total += _gram_bytes(n, width)
    if n_covariates > min(tuning.LARGEST_GRAM, n):  # a randomized SVD
        total += 6 * itemsize * (n + n_covariates) * min(n, tuning.MOST_COMPONENTS)
    return total + 32 * _sample_size(shape) * k * k  # the predictor's


def _search_bytes(shape: Shape, k: int, settings: Settings, device: torch.device) -> int:
    """Of the search for α: a batch of folds, or one fold, at all its values. A given α is tried against 0."""
    n, n_responses, n_covariates, itemsize, *_ = shape
    if not n_covariates:
        return 0

    def of_fold(rows: int, n_alphas: int) -> int:
        return itemsize * rows * k * (6 * n_alphas + 60) + 96 * (n_responses + n_covariates) * k * n_alphas

    if not (settings.alpha == "auto" or isinstance(settings.alpha, list)):
        return of_fold(_sample_size(shape), 2)
    n_alphas = len(settings.alpha) if isinstance(settings.alpha, list) else estimator_for(settings).alpha_grid[2] + 1
    one = of_fold(min(n, tuning.MOST_SAMPLE_GROWTH * _sample_size(shape)), n_alphas)
    return 4 * k * n * itemsize + min(settings.n_folds * one, one + 8 * itemsize * devices.batch_cells(device))


def _gram_bytes(n: int, width: int) -> int:
    """Of the smaller Gram matrix, its eigenvectors and their copies."""
    return 40 * min(n, width, tuning.LARGEST_GRAM) ** 2


def _sample_size(shape: Shape) -> int:
    return min(shape.n, max(2 * tuning.LEAST_SAMPLE, tuning.ROWS_A_COLUMN * (shape.n_responses + shape.n_covariates)))


def size_work(device: torch.device, sharded: bool) -> None:
    """By the memory that is free now. All processes must size theirs alike."""
    if device.type == "cuda":
        devices.size_work(device, min(gather(devices.free_bytes(device), sharded)))


def check_memory(shape: Shape, k: int, settings: Settings, device: torch.device, again: bool = False) -> None:
    """It is checked `again` once the data are encoded and K is known, if they take more than was allowed for."""
    needed = needed_bytes(shape, k, settings, device)
    if again and needed <= devices.reserved(device):
        return
    devices.reserve(device, needed)
    if needed > 1 << 24 and needed > (free := devices.free_bytes(device)):
        raise InputError(
            f"Fitting {k} profiles to {shape.n:,} subjects needs about {needed / 1e9:,.2f} GB of memory on {device} "
            f"beside the data, and {max(free, 0) / 1e9:,.2f} GB is free. Use float32 input or fewer profiles, shard "
            "the subjects over more machines or devices, or fit a sample and transform the rest."
        )
