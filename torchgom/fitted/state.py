"""From the outcome of a fit to the named tensors that a model holds and saves."""

from typing import Any

import torch
from torch import Tensor

from torchgom.fitted.buffers import pack, unpack
from torchgom.fitting import Fitting, Outcome

OF_SUBJECTS = ("memberships_", "pure_subjects_", "_ids", "_per_subject.")
"""How the names begin of the tensors that concern the training subjects."""


def without_subjects(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The fit's warnings go too, since they may quote a subject's values."""
    kept = {name: value for name, value in tensors.items() if not name.startswith(OF_SUBJECTS)}
    return kept | {"_header": pack(unpack(tensors["_header"]) | {"notes": []})}


def fitted_tensors(fitting: Fitting, outcome: Outcome, about: dict[str, Any]) -> dict[str, Tensor]:
    """The model's `state_dict`. All that is not a tensor joins `about` in the JSON of its "_header"."""
    prepared, found, curve = fitting.prepared, outcome.estimate, outcome.curve
    dtype, device, facts = found.memberships.dtype, found.memberships.device, dict(outcome.facts)
    means = prepared.covariates.in_own_units(found.covariate_means) if prepared.covariates else found.covariate_means
    floating = {"memberships_": found.memberships.T, "item_probs_": found.item_probs, "covariate_means_": means}
    floating |= {f"_scorer.state.{name}": value for name, value in found.state.items()}
    floating |= {f"_per_subject.{name}": value for name, value in found.per_subject.items()}
    # Copies, since a file cannot hold tensors that share memory.
    tensors = {name: x.to(dtype, copy=True, memory_format=torch.contiguous_format) for name, x in floating.items()}
    tensors["pure_subjects_"] = torch.tensor(facts.pop("pure_subjects"), device=device)
    if curve:
        for name in ("alphas", "mae", "smoothed"):
            tensors[f"cv_.{name}"] = torch.tensor(getattr(curve, name), dtype=torch.float64, device=device)
    if prepared.ids is not None:
        from torchgom.fitted.tables import ids_as_json

        tensors["_ids"] = pack(ids_as_json(prepared.ids))
    about = about | {
        "alpha": outcome.alpha,
        "items": prepared.items.columns.as_json(),
        "covariates": prepared.covariates.columns.as_json() if prepared.covariates else None,
        "facts": facts,
        "tensors": [name for name in tensors if not name.startswith(OF_SUBJECTS)],
    }
    return tensors | {"_header": pack(about)}
