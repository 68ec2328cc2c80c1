"""The data as the spectral estimator sees them, and the way back from its estimates."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchgom.encoding.observations import Groups, Observations, Part
from torchgom.linalg.simplex import find_vertices


class Signal:
    """Observations whose responses have an expectation that is linear in the memberships.

    This class leaves the data as they are. A family that rescales them overrides the way back.
    """

    def __init__(self, data: Observations, normalise: Callable[[Tensor, Groups, float], Tensor]) -> None:
        self.data, self.normalise = data, normalise

    def beside(self, covariates: Part) -> Part:
        """Covariates of the same subjects, as the estimator takes them with these responses."""
        subjects = self.data.subjects
        if covariates.matrix.subjects is subjects:
            return covariates
        return replace(covariates, matrix=covariates.matrix.under(subjects))

    def find_vertices(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For eigenvectors (B, K, N): each vertex's subject, (B, K) global positions, and its coordinates (B, K, K)."""
        return find_vertices(vectors, self.data.subjects, vectors.shape[1])

    def item_probs(self, profiles: Tensor, eps: float, overlap: Tensor | None = None) -> Tensor:
        """Θᵀ from the profiles' means of the response columns, both (..., K, D). `overlap` is ΠᵀΠ, if known."""
        return self.normalise(profiles, self.data.responses.groups, eps)

    def means(self, item_probs: Tensor) -> Tensor:
        """The way there: from Θ to the profiles' means of the response columns, both (D, K)."""
        return item_probs

    def scoring_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state that scores rows of this signal, made into one that scores the family's `signal_rows`."""
        return state
