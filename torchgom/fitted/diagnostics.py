"""The facts of a fit, arranged for a reader."""

import copy
from itertools import pairwise
from typing import Any

_SETTLED = 1e-3
"""A last HeteroPCA step below this share of the K-th eigenvalue no longer moves the estimate."""


def summary(facts: dict[str, Any], notes: list[str], method: str) -> dict[str, Any]:
    """The dictionary that `GoM.diagnostics` returns; docs/diagnostics.md explains each entry."""
    facts, values = copy.deepcopy(facts), facts["eigenvalues"]
    kept = ("identifiable", "rank", "affine_rank", "supported_profiles", "eigenvalues")
    result = {name: facts[name] for name in kept}
    result["eigen_gaps"] = [above - under for above, under in pairwise(values)]
    result |= {name: facts[name] for name in ("vertex_condition", "purity", "near_pure_share", "incoherence")}
    result["converged"] = facts["eigensolver_converged"] and facts.get("converged", True)
    result["convergence"] = {
        "eigensolver": facts["eigensolver_converged"],
        "heteropca_steps": facts["heteropca_steps"],
        "heteropca_settled": all(change < _SETTLED for change in facts["heteropca_change"]),
    } | {name: facts[name] for name in ("iterations", "log_likelihood", "concentration") if name in facts}
    result |= {name: facts.get(name) for name in ("alpha_at_edge", "held_out", "parallel_analysis", "error_by_k")}
    result["warnings"] = notes + advice(facts, method)
    return result


def advice(facts: dict[str, Any], method: str) -> list[str]:
    """What a reader should know of a fit that raised no warning for it."""
    found, errors = [], facts["held_out"]
    if errors and errors["brier"] > errors["item_means_brier"]:
        remedy = "Try fewer profiles." if method == "bayes" else 'Fit with method="bayes", or try fewer profiles.'
        found.append(
            f"The model predicts held-out answers worse than plain item means do (Brier score {errors['brier']:.4f} "
            f"against {errors['item_means_brier']:.4f}), so each subject's memberships are mostly noise. {remedy}"
        )
    if facts["alpha_at_edge"]:
        found.append("The chosen alpha is at the edge of its grid, so a better one may lie beyond. Try a wider grid.")
    if facts["alpha_capped"]:
        found.append(
            "At no alpha did the spectral fit predict better than plain item means, so the lowest error is no sign "
            "that the covariates help. A smaller alpha was used, which weighs a covariate no more than an item."
        )
    return found
