"""The choice between models: each is fitted and scored on the same hidden responses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Candidate:
    """A row of the table of models that were compared."""

    n_profiles: int
    method: str
    link: str
    brier: float
    """The family's loss on the hidden responses."""
    se: float
    """The standard error of its difference from the least."""
    stability: float | None
    """The weakest profile's correlation between halves. None if the choice did not depend on it."""
    chosen: bool
