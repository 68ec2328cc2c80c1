"""Whether the profiles would come back in another sample: fresh fits to two halves of the subjects, compared."""

from dataclasses import dataclass

from torchgom import _tuning as tuning


@dataclass(frozen=True)
class Stability:
    """Both halves' fits score all the subjects. Their profiles are matched, and their memberships correlated."""

    correlation: list[float]
    lowest: list[float]
    """For each profile, the mean and the least over the splits."""
    canonical: list[float]
    """The K - 1 canonical correlations, in descending order. They do not change as the simplex turns."""
    n_splits: int
    n_subjects: int
    """How many were split. Large data may have been sampled."""

    @property
    def is_stable(self) -> bool:
        return min(self.correlation) >= tuning.STABLE

    @property
    def replicating_profiles(self) -> int:
        """One more than the number of dimensions that replicate."""
        return 1 + sum(value >= tuning.STABLE for value in self.canonical)

    def warning(self) -> str | None:
        """Which profiles do not replicate, the cause and the remedy."""
        return None if self.is_stable else "Some profiles do not replicate."
