"""What every estimator returns."""

from dataclasses import dataclass, field

from torch import Tensor

from torchgom.linalg.lbfgs import Descent


@dataclass(frozen=True)
class Convergence:
    """How a refinement ended. What a method does not measure is None."""

    converged: bool = True
    iterations: int | None = None
    log_likelihood: list[float] | None = None
    concentration: list[float] | None = None


@dataclass(frozen=True)
class Estimate:
    """Π, Θ and M, with what the method needs to score new subjects."""

    memberships: Tensor
    """(K, N) for this process's subjects, in the data's dtype."""
    item_probs: Tensor
    """(D, K) in float64, a row per response column."""
    covariate_means: Tensor
    """(W, K) in float64, in the units of the fit."""
    state: dict[str, Tensor] = field(default_factory=dict)
    """Floating-point tensors, none of size N, that the method's `score` takes. They are saved with the model."""
    per_subject: dict[str, Tensor] = field(default_factory=dict)
    """Further (N, ...) tensors. They are saved only with the training subjects' memberships."""
    convergence: Convergence = field(default_factory=Convergence)
    curvature: Descent = field(default_factory=Descent, compare=False)
    """What refits from this estimate have learned of their objective. Each reads it and adds to it."""
