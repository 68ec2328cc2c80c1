"""What the user knows beside the responses, as tensors: given profiles, labelled subjects and batches."""

from dataclasses import dataclass, field, replace
from itertools import count

import torch
from torch import Tensor

from torchgom._messages import title_of
from torchgom.linalg.subjects import Subjects

_EVERY_ROW = slice(None)


@dataclass(frozen=True)
class Known:
    """It travels with the responses, so that a fit to a fold, a half or a resample knows the same."""

    profiles: Tensor | None = None
    """(D, F): the first F columns of Θ, in float64 and in the units of the fit."""
    labels: Tensor | None = None
    """(N,): the profile in which each subject is pure, or -1."""
    labelled: tuple[int, ...] = ()
    """The profiles that are some subject's label, in the whole data set."""
    batch: Tensor | None = None
    n_batches: int = 1
    """(N,): each subject's batch, from 0, and their number in the whole data set."""
    log_factors: Tensor | None = None
    """(G, D): log b, once it is estimated. In batch g, the mean of the counts is proportional to Θπ ∘ b_g."""

    @property
    def n_given(self) -> int:
        return 0 if self.profiles is None else self.profiles.shape[1]

    @property
    def anchored(self) -> list[int]:
        """The profiles that are given or labelled, and so have their place in the order."""
        return sorted({*range(self.n_given), *self.labelled})

    def take(self, rows: Tensor) -> "Known":
        labels, batch = (None if codes is None else codes[rows] for codes in (self.labels, self.batch))
        return replace(self, labels=labels, batch=batch)

    def with_given(self, item_probs: Tensor) -> Tensor:
        """Θ (D, K), with the given profiles in place of its first."""
        if self.profiles is None:
            return item_probs
        return torch.cat([self.profiles.to(item_probs), item_probs[:, self.n_given :]], dim=1)

    def indicators(self, k: int, dtype: torch.dtype, rows: slice | Tensor = _EVERY_ROW) -> Tensor:
        """(n, K): 1 for each of these subjects' label, if it has one."""
        assert self.labels is not None
        return (self.labels[rows, None] == torch.arange(k, device=self.labels.device)).to(dtype)

    def with_labelled(self, memberships: Tensor, rows: slice | Tensor = _EVERY_ROW) -> Tensor:
        """The `memberships` (..., n, K) of these `rows`, with each labelled subject at its vertex."""
        if self.labels is None:
            return memberships
        pure = self.indicators(memberships.shape[-1], memberships.dtype, rows)
        return torch.where(self.labels[rows, None] < 0, memberships, pure)

    def unlabelled(self, subjects: Subjects) -> Subjects:
        """With next to no weight on the labelled. If they had none, there might be no mean over the subjects."""
        if self.labels is None:
            return subjects
        weights = subjects.row_weights(torch.float32) if subjects.weights is None else subjects.weights
        return subjects.weighted(torch.where(self.labels < 0, weights, 1e-9 * weights), subjects.own_weights)

    def normalisers(self, item_probs: Tensor, dtype: torch.dtype) -> Tensor:
        """(N, K), or (1, K) without batches: each subject's c = Θᵀb."""
        assert self.log_factors is not None
        by_batch = (self.log_factors.exp() @ item_probs.to(self.log_factors)).to(dtype)
        return by_batch if self.batch is None else by_batch[self.batch]

    def batch_of(self, rows: slice | Tensor) -> Tensor | None:
        return None if self.batch is None else self.batch[rows]

    def batch_indicators(self, subjects: Subjects, dtype: torch.dtype, batches: slice) -> Tensor:
        """(g, N): 1 where the subject is in that one of these `batches`. Without batches, all are in the first."""
        if self.batch is None:
            return subjects.ones(1, subjects.n, dtype=dtype)
        return (torch.arange(self.n_batches, device=subjects.device)[batches, None] == self.batch).to(dtype)

    def some_batches(self) -> list[slice]:
        """Ranges of the batches, whose indicators take no more memory than memberships do."""
        return [slice(start, start + 8) for start in range(0, self.n_batches, 8)]

    def sums_by_batch(self, subjects: Subjects, vectors: Tensor) -> Tensor:
        """(m, N) to (G, m): weighted, across processes and in float64."""
        indicators = (self.batch_indicators(subjects, vectors.dtype, some) for some in self.some_batches())
        return torch.cat([subjects.inner(own, vectors) for own in indicators])


@dataclass(frozen=True)
class Origins:
    """The same in plain values, which are saved with the model. The defaults are those of a fit that knew nothing."""

    names: list[str | None] = field(default_factory=list)
    """Of the first profiles, where they have one."""
    n_given: int = 0
    n_labelled: list[int] = field(default_factory=list)
    """How many subjects have each of the first profiles for their label."""
    batches: list[str] = field(default_factory=list)
    batch_name: str | None = None
    """That of the column that the batches came in."""
    has_init: bool = False
    n_offered: int | None = None
    """How many columns the responses had, if the given profiles lacked some."""

    @property
    def labelled(self) -> tuple[int, ...]:
        return tuple(at for at, size in enumerate(self.n_labelled) if size)

    def profile_names(self, k: int) -> list[str]:
        """For tables and files. One without a name is profile_n, by its place or else by the next free number."""
        names = self.names + [None] * (k - len(self.names))
        for at in range(k):
            names[at] = names[at] or next(f"profile_{n}" for n in count(at + 1) if f"profile_{n}" not in names)
        return [str(name) for name in names]

    def titles(self, k: int) -> list[str]:
        """For sentences and figures."""
        return [title_of(name) for name in self.profile_names(k)]
