"""What the package asks of a response family: to read it, to hold some of it out, and to give its likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Groups, Part, plain_part
from torchgom.encoding.scanning import through_codebook
from torchgom.encoding.table import Table
from torchgom.families.display import Display
from torchgom.families.folds import EntryFold, Fold
from torchgom.families.likelihood import Likelihood, Parameterisation, RowPrior, State
from torchgom.linalg.simplex import find_vertices
from torchgom.linalg.subjects import Subjects
from torchgom.linalg.tiles import TiledMatrix


class Signal:
    """The responses as the spectral estimator sees them, with a mean that is linear in the memberships.

    This class leaves them as they are. A family that rescales them overrides the way there and the way back.
    """

    is_learned: ClassVar[bool] = False
    """Whether the way back depends on the data, so that each fold must take its own."""
    vertices_are_subjects: ClassVar[bool] = True

    def __init__(self, family: "Family", responses: Part) -> None:
        self.family, self.responses, self.subjects = family, responses, responses.matrix.subjects
        self.items = responses.groups

    def beside(self, covariates: Part) -> Part:
        """Covariates of the same subjects, under the weights that the signal gives them."""
        if covariates.matrix.subjects is self.subjects:
            return covariates
        return replace(covariates, matrix=covariates.matrix.under(self.subjects))

    def find_vertices(self, vectors: Tensor, found: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For eigenvectors (B, K, N): each vertex's subject, (B, K) global positions, and its coordinates (B, K, K).

        If some vertices (B, L, K) are `found` already, these are the other K - L.
        """
        count = vectors.shape[1] - (0 if found is None else found.shape[1])
        return find_vertices(vectors, self.subjects, count, found=found)

    def item_probs(self, means: Tensor, overlap: Tensor, eps: float) -> Tensor:
        """Θᵀ (..., K, D) from the profiles' means of the signal's columns. `overlap` is ΠᵀΠ."""
        return self.family.into_range(means, self.responses.groups, eps)

    def means(self, item_probs: Tensor) -> Tensor:
        """From Θ (D, K) to the profiles' means of the signal's columns."""
        return item_probs

    def scoring_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state that scores rows of this signal, made into one that scores the family's `signal_rows`."""
        return state


class Centred(Signal):
    """The responses less the family's `centre`, beside a constant column.

    Reversing a column then only changes its sign, which no Gram matrix sees. Centred columns may span only K - 1
    directions. Memberships sum to 1, so the constant gives the K-th.
    """

    def __init__(self, family: "Family", responses: Part) -> None:
        super().__init__(family, centred(responses, family.centre, family.half_range))
        self.items = responses.groups

    def item_probs(self, means: Tensor, overlap: Tensor, eps: float) -> Tensor:
        return self.family.into_range(means[..., :-1] + self.family.centre, self.items, eps)

    def means(self, item_probs: Tensor) -> Tensor:
        return with_constant_column(item_probs.T - self.family.centre, self.family.half_range).T


def centred(responses: Part, centre: float, size: float) -> Part:
    """Less `centre`, and `with_constant_column`."""
    matrix, width = responses.matrix, responses.matrix.n_cols

    def tile(rows: slice, columns: slice) -> Tensor:
        assert isinstance(matrix, TiledMatrix)
        own, is_last = matrix.tile(rows, columns) - centre, columns.stop is None or columns.stop > width
        return pad(own, (0, 1), value=size * math.sqrt(width)) if is_last else own

    result = matrix.map(lambda block, _: with_constant_column(block - centre, size), width + 1)
    if isinstance(matrix, TiledMatrix):
        result = TiledMatrix(matrix.subjects, width + 1, matrix.dtype, tile)
    return replace(plain_part(result.resident(), responses.gaps), known=responses.known)


def with_constant_column(rows: Tensor, size: float) -> Tensor:
    """It has the length of a row of entries of this `size`, so that its direction stands clear of the noise."""
    return pad(rows, (0, 1), value=size * math.sqrt(rows.shape[-1]))


class Family(ABC):
    """What kind of thing a response is. A fit holds them in D columns, whose mean is Θπ under the identity link."""

    name: ClassVar[str]
    link: ClassVar[str] = "identity"
    methods: ClassVar[tuple[str, ...]] = ("spectral", "bayes")
    """Those that can fit it, the most accurate last."""
    display: ClassVar[Display]
    valid_range: ClassVar[tuple[float, float]] = (0.0, 1.0)
    """Of an entry of Θ."""
    given_range: ClassVar[tuple[float, float]] = (0.0, 1.0)
    """Of an entry of a profile that a user gives."""
    takes_batch: ClassVar[bool] = False
    """Whether a batch's effect on it can be adjusted away."""
    has_features: ClassVar[bool] = False
    """Whether its columns are genes, words or markers, of which new data may lack some."""
    has_alleles: ClassVar[bool] = False
    """Whether a column is 0 to 2 copies of one of two alleles."""
    keeps_sparse: ClassVar[bool] = False
    """Whether zeros add nothing to the likelihood, so that sparse rows are scored in torch's CSR layout."""
    has_absolute_error: ClassVar[bool] = True
    """Whether `absolute_error` is another loss than `loss`."""
    is_linear: ClassVar[bool] = True
    """Whether the mean is Θπ."""
    n_added_columns: ClassVar[int] = 0
    """How many more columns its `signal` has than the responses."""
    centre: ClassVar[float] = 0.0
    half_range: ClassVar[float] = 1.0
    """What the spectral estimator takes for a zero, and the usual size of an entry about that."""

    # Reading

    @abstractmethod
    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        """Check the responses, complete their codebook `columns`, and turn them into the columns of the fit."""

    def review(self, columns: Columns) -> None:  # noqa: B027
        """Warn of what this family cannot use in a codebook. It may have been `read` by one with another link."""

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        """As `read`, for numbers in the order of a codebook that is complete."""
        return through_codebook(table, encoder, subjects, dtype, unseen)

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        alarms: list[Tensor] | None = None,
    ) -> Tensor:
        """New subjects' raw values (..., J) as the columns of the fit. `unseen` and `alarms` are the encoder's."""
        return encoder(raw, dtype, unseen=unseen, alarms=alarms)

    def recognise(self, values: np.ndarray) -> str | None:
        """Advice, if these rows, which are about to be read as category codes, look like this family's."""
        return None

    # The likelihood

    @abstractmethod
    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        """That of a fit. Its `state` has the tensors of `Likelihood.as_state`, unless Θ (D, K) is all that was fitted.

        A spectral fit also has "response_log_variance" (D,), that of each column given the memberships.
        """

    def initial_likelihood(self, responses: Part, item_probs: Tensor, memberships: Tensor) -> Likelihood:
        """Where `bayes` starts, given Θ (D, K) and memberships (N, K). Its mean is Θπ, whatever the link."""
        return self.likelihood(responses.groups, item_probs, {})

    @abstractmethod
    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        """For L-BFGS, of likelihoods like this one. `totals` are the sums of its statistics, end to end.

        It holds the first profiles at any that are `given`, (D, F).
        """

    def steps_by_row(self, n_subjects: float, n_columns: int, known: Known) -> bool:
        """Whether data of this shape, of which this is `known`, take Newton steps by row of Θ, and not L-BFGS."""
        return False

    def row_prior(self, responses: Part, eps: float) -> RowPrior:
        """For a family that `steps_by_row`."""
        raise NotImplementedError

    def starting_columns(self, responses: Part, k: int) -> Part | None:
        """Other columns to make the spectral start of `bayes` from, if the family's own would mislead it."""
        return None

    # The mean and the variance

    @abstractmethod
    def into_range(self, means: Tensor, items: Groups, eps: float) -> Tensor:
        """Make estimates of Θᵀ, (..., K, D), valid."""

    def as_given(self, profiles: Tensor, items: Groups, eps: float) -> Tensor:
        """Make profiles (D, F) that a user gave valid. They lie within `given_range`."""
        return self.into_range(profiles.T, items, eps).T

    @abstractmethod
    def variance(self, mean: Tensor, items: Groups) -> Tensor:
        """(D,): the variance function, of one trial where rows have totals. Least squares weighs by its inverse."""

    def moments(self, responses: Part) -> tuple[Tensor, Tensor]:
        """(D,) twice: the mean and the `variance` of a model with one profile."""
        matrix, items = responses.matrix, responses.groups
        if not (responses.gaps or responses.fractional):
            mean = matrix.column_means()
            return mean, self.variance(mean, items)
        _, mean, variance = matrix.moments(responses.gaps)
        return mean, torch.where(items.sizes() == 1, variance, self.variance(mean, items))

    def totals(self, responses: Tensor) -> Tensor | None:
        """(B,): each row's number of trials, if its mean is that many times Θπ. See `Part.totals`."""
        return None

    def deviations(self, responses: Tensor, item_probs: Tensor) -> Tensor:
        """Responses (..., D) less those of an even blend of the profiles, at about unit scale, with NaN for gaps."""
        return responses - item_probs.mean(1)

    # The spectral estimator

    def signal(self, responses: Part) -> Signal:
        return Signal(self, responses)

    def adjusted(self, responses: Tensor, state: State) -> Tensor:
        """New subjects' responses (B, D), as `Part.adjusted` makes them under the factors of `state`."""
        return responses

    def signal_rows(self, responses: Tensor, state: Mapping[str, Tensor]) -> Tensor:
        """New subjects' responses (B, D), as the spectral estimator's `state` takes them."""
        return responses

    # Holding out

    def folds(self, responses: Part, indices: Sequence[int], n_folds: int, seed: int) -> Sequence[Fold]:
        """Some of `n_folds` parts of the responses."""
        return EntryFold.several(responses, indices, n_folds, seed, centre=self.centre)

    @staticmethod
    def loss(values: Tensor, mean: Tensor) -> Tensor:
        """The proper loss, entry by entry, that `display.loss` names."""
        return (mean - values).square_()

    @staticmethod
    def absolute_error(values: Tensor, mean: Tensor) -> Tensor:
        """The loss of the paper's Algorithm 3, entry by entry."""
        return (mean - values).abs_()

    def log_orderings(self, values: Tensor) -> Tensor | float:
        """What a held-out entry's log probability has beside `Likelihood.log_predictive`. No model changes it."""
        return 0.0
