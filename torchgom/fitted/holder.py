"""The module that holds a fit, so that its tensors follow `.to()` and travel in any `state_dict`."""

from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgom._messages import NotFittedError
from torchgom._runtime import exact_arithmetic
from torchgom.fitted.buffers import CrossValidation, Tensors, below
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.state import Fit, Training

_BUFFERS = ("memberships_", "item_probs_", "covariate_means_", "pure_subjects_", "_header", "_ids")
_HELD = (*_BUFFERS, "alpha_", "n_profiles_", "cv_", "_scorer", "_per_subject", "_adopted")


class FitHolder(nn.Module):
    """The base of `GoM`. The rest of the package reads a model through `fitted`, and changes it through `adopt`."""

    memberships_: Tensor
    item_probs_: Tensor
    covariate_means_: Tensor
    pure_subjects_: Tensor
    alpha_: float
    n_profiles_: int
    cv_: CrossValidation | None
    place: Tensor
    """Empty. It follows `.to()`, so that a fit loaded later gets the device and dtype of the rest of the network."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("place", torch.empty(0, dtype=torch.float32, device="cpu"), persistent=False)

    @property
    def is_fitted(self) -> bool:
        return "_adopted" in vars(self)

    @property
    def scorer(self) -> Scorer:
        return self._scorer

    @property
    def fitted(self) -> Fit:
        """The fit, with its tensors as they are now."""
        tensors = dict(self.named_buffers())
        return replace(
            self._adopted,
            item_probs=self.item_probs_,
            covariate_means=self.covariate_means_,
            state=self._scorer.state.as_dict(),
            curve=below(tensors, "cv_."),
            training=Training.from_tensors(tensors),
        )

    def adopt(self, fit: Fit) -> Self:
        """Become this fitted model. Its tensors are kept, not copied."""
        tensors = fit.tensors()
        for name in _HELD:
            if hasattr(self, name):
                delattr(self, name)
        for name in _BUFFERS:
            if name in tensors:
                self.register_buffer(name, tensors[name])
        self._scorer = Scorer(fit)
        self._per_subject = Tensors(below(tensors, "_per_subject."))
        self.cv_ = CrossValidation(fit.curve) if fit.curve else None
        self.alpha_, self.n_profiles_, self._adopted = fit.alpha, fit.n_profiles, replace(fit, training=None)
        self.place = self.place.new_empty(0, device=fit.item_probs.device)
        return self.train(self.training)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name not in (*_HELD, "fitted", "scorer", "view_weights_"):
                raise
        if self.is_fitted:
            raise NotFittedError(
                f"This model was saved without its training subjects, so it has no {name}. Use transform."
            )
        raise NotFittedError("This GoM is not fitted yet. Call fit, or use torchgom.load, first.")

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Allocate the buffers first: their shapes are known only from the saved fit."""
        if prefix + "_header" in state_dict:
            device = (state_dict[prefix + "_header"] if self.place.is_meta else self.place).device
            with exact_arithmetic():
                saved = {name: value.to(device, copy=True) for name, value in below(state_dict, prefix).items()}
                self.adopt(fit := Fit.from_tensors(saved))
                if self.place.dtype != torch.float32:
                    self.to(self.place.dtype)
            state_dict[prefix + "_header"] = self._header  # an older format's has another length
            vars(self).update(asdict(fit.settings))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
