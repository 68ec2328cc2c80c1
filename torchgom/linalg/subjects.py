"""The rows of a data set: their weights, their global positions, samples of them, and sums across processes."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.linalg import devices, hashing
from torchgom.linalg.devices import batch_cells, cells_at_once

T = TypeVar("T")


def over_chance(sizes: Tensor) -> Tensor:
    """From a positive statistic under each of `Subjects.sign_flips`: the first, over the most that the others reach.

    That is taken to be three standard deviations above their mean, on a log scale.
    """
    actual, by_chance = sizes.clamp(min=1e-300).log().tensor_split([1])
    return (actual[0] - by_chance.mean() - 3 * by_chance.std()).exp()


def gather(value: T, sharded: bool) -> list[T]:
    """A small Python value from every process, in rank order."""
    if not sharded:
        return [value]
    values = [value] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def together(work: Callable[[], T], sharded: bool) -> T:
    """Run local work, and raise in every process if any of them finds bad input."""
    if not sharded:
        return work()
    problem = None
    try:
        result = work()
    except InputError as error:
        problem = str(error)
    problems = gather(problem, sharded)
    for rank, message in enumerate(problems):
        if message is not None:
            raise InputError(message if len(set(problems)) == 1 else f"On rank {rank}: {message}")
    return result


class Subjects:
    """This process's rows, and the inner product in which subject i counts `weights[i]` times.

    Vectors over subjects are always the last axis, which keeps tall products fast. `own_weights` says how much of a
    subject's product with itself is noise for HeteroPCA to remove: None (once) if weights count repeated rows.
    """

    def __init__(self, n: int, device: torch.device, *, sharded: bool = False) -> None:
        sizes = gather(n, sharded)
        self.n, self.n_total, self.largest_shard = n, sum(sizes), max(sizes)
        self.n_whole = self.n_total
        """If these are a half, the number in both halves. A half is fitted no more finely than the whole."""
        self.offset = sum(sizes[: dist.get_rank()]) if sharded else 0
        self.device, self.sharded = device, sharded
        self.weights: Tensor | None = None
        self.own_weights: Tensor | None = None
        self.before_resampling: Tensor | None = None
        """The weights that these were made from, if they are `resampled`."""
        self.total = float(self.n_total)

    def weighted(self, weights: Tensor, own_weights: Tensor | None) -> "Subjects":
        """The same rows under other weights."""
        other = object.__new__(Subjects)
        vars(other).update(vars(self), weights=weights, own_weights=own_weights)
        other.total = float(self.all_sum(weights.sum(dtype=torch.float64)))
        return other

    def times(self, factor: Tensor) -> "Subjects":
        """The same rows with each weight multiplied by `factor`, which is not a count of independent rows."""
        weights, own = (factor if old is None else old * factor for old in (self.weights, self.own_weights))
        return self.weighted(weights, own)

    def resampled(self, factors: Tensor) -> "Subjects":
        """`times` the factors of a bootstrap replicate."""
        other = self.times(factors)
        other.before_resampling = self.weights
        return other

    def scaled(self, factor: float) -> "Subjects":
        """The same rows with all their weights multiplied by one number."""
        if self.weights is None or factor == 1:
            return self
        return self.weighted(self.weights * factor, None if self.own_weights is None else self.own_weights * factor)

    def effective_size(self) -> float:
        """Kish's (Σw)² / Σw²: how many unweighted subjects would be as informative. Repeated rows count in full."""
        if self.own_weights is None:
            return self.total
        return self.total / max(float(self.mean(self.own_weights)), 1e-300)

    def chunks(self, width: int, least: int = 16) -> Iterator[slice]:
        """Row ranges that hold a workable number of entries at `width` entries a row."""
        step = max(least, cells_at_once(self.device) // max(width, 1))
        return (slice(start, min(start + step, self.n)) for start in range(0, self.n, step))

    def positions(self, rows: slice = slice(None)) -> Tensor:
        """Row numbers in the whole data set."""
        start, stop, _ = rows.indices(self.n)
        return torch.arange(self.offset + start, self.offset + stop, device=self.device)

    def sign_flips(self, width: int, dtype: torch.dtype) -> Iterator[Tensor]:
        """For a test: a row of ones, then rows of random signs, in batches (b, N) with room for `width` each."""
        flips, own = (
            hashing.keys(torch.arange(tuning.SIGN_FLIPS + 1, device=self.device), 9),
            hashing.keys(self.positions(), 10),
        )
        for at, keys in enumerate(flips.split(max(1, 2 * batch_cells(self.device) // (width * self.largest_shard)))):
            signs = (keys[:, None] * own).sign().to(dtype)
            signs[: 0 if at else 1] = 1
            yield signs

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self.device)

    def ones(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.ones(shape, dtype=dtype, device=self.device)

    def empty(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return devices.empty(shape, dtype, self.device)

    def weigh(self, vectors: Tensor, rows: slice = slice(None)) -> Tensor:
        return vectors if self.weights is None else vectors * self.weights[rows].to(vectors.dtype)

    def row_weights(self, dtype: torch.dtype, rows: slice = slice(None)) -> Tensor:
        """(n,): the weights of these rows, or ones if there are none."""
        if self.weights is None:
            return self.ones(len(range(*rows.indices(self.n))), dtype=dtype)
        return self.weights[rows].to(dtype)

    def own(self, values: Tensor, rows: slice = slice(None)) -> Tensor:
        """(n, ...) `values`, each times its subject's `own_weights`."""
        if self.own_weights is None:
            return values
        return values * self.own_weights[rows].to(values.dtype).view(-1, *[1] * (values.ndim - 1))

    def only_counted(self, vectors: Tensor, other: float = 0.0) -> Tensor:
        """`vectors` with `other` in place of subjects of weight zero."""
        return vectors if self.weights is None else torch.where(self.weights > 0, vectors, other)

    def all_sum(self, small: Tensor) -> Tensor:
        return self._reduce(small, "SUM")

    def all_max(self, small: Tensor) -> Tensor:
        return self._reduce(small, "MAX")

    def _reduce(self, small: Tensor, operation: str) -> Tensor:
        if self.sharded:
            small = small.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(small, getattr(dist.ReduceOp, operation))
        return small

    def any_process(self, condition: bool) -> bool:
        return any(gather(condition, self.sharded))

    def all_stack(self, small: Tensor) -> Tensor:
        """One tensor from every process, along a new first axis."""
        if not self.sharded:
            return small[None]
        parts = [small.new_empty(small.shape) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, small.contiguous())
        return torch.stack(parts)

    def mean(self, vectors: Tensor) -> Tensor:
        """(..., N) to (...), in float64."""
        return self.all_sum(self.weigh(vectors).sum(-1).double()) / self.total

    def largest(self, vectors: Tensor) -> Tensor:
        """(..., N) to (...), over the subjects that count."""
        return self.all_max(self.only_counted(vectors, -torch.inf).amax(-1))

    def position_of_largest(self, largest: Tensor, rows: Tensor) -> Tensor:
        """From each process's `largest` values (...) and its `rows` (...) that hold them: the winners' global rows."""
        winner = self.all_stack(largest).argmax(0, keepdim=True)
        return self.all_stack(rows + self.offset).gather(0, winner)[0]

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """(..., a, N) and (..., b, N) to (..., a, b), accumulated in float64."""
        if 16 * self.n <= cells_at_once(self.device):
            return self.all_sum((self.weigh(left) @ right.mT).double())
        total = self.zeros(*left.shape[:-1], right.shape[-2])
        for rows in self.chunks(16):
            total += self.weigh(left[..., rows], rows) @ right[..., rows].mT
        return self.all_sum(total)


def sample(subjects: Subjects, size: int, seed: int) -> tuple[Tensor, Subjects]:
    """About `size` subjects of positive weight: this process's rows among them, and those rows as subjects.

    One is drawn from each of `size` equal runs, so sorted data are covered evenly. Every process keeps at least a row.
    """
    if subjects.weights is not None:
        size = min(subjects.n_total, size * subjects.n_total // int(subjects.all_sum((subjects.weights > 0).sum())))
    runs = torch.arange(size + 1, device="cpu")
    edges = runs * subjects.n_total // size
    drawn = edges[:-1] + (hashing.uniform(hashing.keys(runs[:-1], seed, 6)) * edges.diff()).long() - subjects.offset
    rows = drawn[(drawn >= 0) & (drawn < subjects.n)].to(subjects.device)
    if subjects.weights is not None:
        rows = rows[subjects.weights[rows] > 0]
    rows = rows if len(rows) else rows.new_zeros(1)
    chosen = Subjects(len(rows), subjects.device, sharded=subjects.sharded)
    if subjects.weights is None:
        return rows, chosen
    return rows, chosen.weighted(
        subjects.weights[rows], None if subjects.own_weights is None else subjects.own_weights[rows]
    )
