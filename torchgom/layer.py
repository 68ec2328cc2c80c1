"""`MembershipLayer`: a fit, with corrections that gradient descent can learn."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgom._messages import InputError, recording
from torchgom._runtime import choose_device, exact_arithmetic, full_precision
from torchgom.encoding.batches import unbatched
from torchgom.estimators.levels import item_totals, level_counts, level_probs
from torchgom.estimators.settings import Settings
from torchgom.fitted.buffers import below
from torchgom.fitted.refitting import prepare_like
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.state import Fit
from torchgom.fitting import Fitting
from torchgom.linalg.matching import match_columns
from torchgom.linalg.simplex import project_to_simplex
from torchgom.model import GoM

_LEAST_PROBABILITY = 1e-12
_MOST_SHIFT = 30.0


class MembershipLayer(nn.Module):
    """A trainable layer that starts at a `GoM`'s memberships and stays on the simplex.

    Its output is the fit's score plus a learned linear term, projected onto the simplex. All three parameters start at
    zero, so weight decay pulls towards the fit. Freeze it with `requires_grad_(False)`.

    Parameters
    ----------
    model
        A `GoM` of any method. It is copied, without its training subjects. If it is not fitted, the layer is complete
        after `load_state_dict` or `refit`.

    Attributes
    ----------
    weight : (K, D + W), bias : (K,)
        The linear term, over the centred columns of the fit.
    item_shift : (D, K)
        Added to the log odds of the fit's item probabilities.
    """

    _order: Tensor

    def __init__(self, model: GoM) -> None:
        super().__init__()
        if not isinstance(model, GoM):
            raise InputError(f"model must be a torchgom.GoM; got {type(model).__name__}. Pass GoM(...).fit(...).")
        with exact_arithmetic():
            self._base = _anonymous(model, model.place.device)
            self.weight, self.bias, self.item_shift = (nn.Parameter(model.place.new_empty(0)) for _ in range(3))
            # Which of the fit's profiles stands at each output. A refit may find them in another order.
            self.register_buffer("_order", model.place.new_empty(0, dtype=torch.long))
        if self.is_fitted:
            self._allocate()

    def forward(self, responses: Any, covariates: Any = None) -> Tensor:
        """Memberships (..., K). A subject with no value at all gets the method's best guess, where `GoM` gives NaN."""
        return self._scorer.as_output(self._memberships(*self._scorer.encode(responses, covariates)))

    @property
    def item_probs(self) -> Tensor:
        """(D, K): Θ as trained so far, with the rows of `GoM.item_probs_`. Differentiable."""
        return self._level_probs(torch.promote_types(self._scorer.dtype, torch.float32)).chunk(2)[0]

    @full_precision
    def reconstruction_loss(self, responses: Any, memberships: Tensor) -> Tensor:
        """The mean negative log likelihood of the answers in `responses`, given `memberships` and `item_probs`.

        `memberships` (..., K) is the layer's output for the same subjects. Gaps add nothing, and an item counts once
        however many levels it has. With no answer at all the loss is 0.
        """
        answers = self._scorer.encode_responses(responses)
        _check_memberships(memberships, (*answers.shape[:-1], self.bias.shape[0]))
        counts = level_counts(answers.reshape(-1, answers.shape[-1]), self._scorer.items.groups)
        fitted = memberships.to(answers).reshape(-1, self.bias.shape[0]) @ self._level_probs(answers.dtype).T
        return -(counts * fitted.clamp(min=_LEAST_PROBABILITY).log()).sum() / counts.sum().clamp(min=1)

    def refit(self, responses: Any, covariates: Any = None) -> Self:
        """Fit again to these data, as `GoM.fit` takes them, keeping each output's meaning.

        The new profiles are matched to the old ones. K, the columns in use and the parameters stay as they are, so
        optimizers go on working. If this fails, the layer is left as it was.
        """
        responses, covariates = unbatched(responses, covariates)
        device = choose_device(self._base.device, responses, covariates)
        with exact_arithmetic():
            model = _anonymous(self._base, device)
            if not self.is_fitted:
                self._base.load_state_dict(model.fit(responses, covariates).fitted.anonymous().tensors())
                self._allocate()
                return self
            before, dtype = _signature(model, responses, covariates)[:, self._order.to(device)], self._scorer.dtype
            with recording([]) as notes:
                settings = replace(Settings.of(model), n_profiles=model.n_profiles_)
                fitting = Fitting(prepare_like(model.scorer, responses, covariates), settings)
                model.adopt(Fit.of(fitting, fitting.run(), notes))
            self._order.copy_(match_columns(_signature(model, responses, covariates), before))
            self._base.load_state_dict(model.to(dtype).fitted.anonymous().tensors())
        return self

    @property
    def is_fitted(self) -> bool:
        return self._base.is_fitted

    @property
    def _scorer(self) -> Scorer:
        if not self.weight.numel():  # not a NotFittedError, which nn.Module would report as a missing attribute
            raise InputError("This MembershipLayer has no fit yet. Call load_state_dict or refit first.")
        return self._base.scorer

    @full_precision
    def _memberships(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        scorer, dtype = self._scorer, responses.dtype
        columns = responses - self._base.item_probs_.to(dtype).mean(1)
        if covariates is not None and scorer.covariates is not None:
            centre = 0 if scorer.covariates.scaled else self._base.covariate_means_.to(dtype).mean(1)
            columns = torch.cat([columns, covariates - centre], dim=-1)
        # Scaled so that one learning rate suits any number of columns.
        columns = torch.where(columns.isnan(), 0, columns) / columns.shape[-1] ** 0.5
        # DistributedDataParallel wants a gradient for every parameter, also where reconstruction_loss is not used.
        bias = self.bias.to(dtype) + 0 * self.item_shift[0].to(dtype)
        correction = nn.functional.linear(columns, self.weight.to(dtype), bias)
        return project_to_simplex(scorer.guess(responses, covariates).index_select(-1, self._order) + correction)

    def _level_probs(self, dtype: torch.dtype) -> Tensor:
        """(2D, K), as `level_probs` lays them out."""
        items = self._scorer.items.groups
        fitted = level_probs(self._base.item_probs_.to(dtype)[:, self._order]).clamp(min=_LEAST_PROBABILITY)
        odds = self.item_shift.to(dtype).clamp(-_MOST_SHIFT, _MOST_SHIFT).exp()
        mass = fitted * torch.cat([odds, (items.sizes() == 1)[:, None].expand_as(odds).to(dtype)])
        return mass / item_totals(mass, items).repeat(2, 1)

    def _allocate(self) -> None:
        """Size the parameters for the fit. They stay the same objects, for an optimizer that holds them already."""
        probs, n_covariates = self._base.item_probs_, len(self._base.covariate_means_)
        n_cols, k = probs.shape
        shapes = {"weight": (k, n_cols + n_covariates), "bias": (k,), "item_shift": (n_cols, k)}
        with exact_arithmetic():
            for name, parameter in list(self.named_parameters()):
                if parameter.is_meta:
                    setattr(self, name, nn.Parameter(probs.new_zeros(shapes[name]), parameter.requires_grad))
                elif (parameter.shape, parameter.dtype) != (shapes[name], probs.dtype):
                    parameter.grad, parameter.data = None, probs.new_zeros(shapes[name])
            self._order = torch.arange(k, device=probs.device)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        if saved := below(state_dict, prefix + "_base."):
            self._base.load_state_dict(saved)
            self._allocate()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _check_memberships(memberships: Tensor, shape: tuple[int, ...]) -> None:
    remedy = "Pass layer(responses, covariates)."
    if not isinstance(memberships, Tensor) or memberships.shape != shape:
        found = tuple(memberships.shape) if isinstance(memberships, Tensor) else type(memberships).__name__
        raise InputError(f"memberships must be a tensor of shape {shape}; got {found}. {remedy}")
    if not torch.compiler.is_compiling() and not bool(((memberships.sum(-1) - 1).abs() < 0.05).all()):
        raise InputError(f"Each subject's memberships must sum to 1, and these do not. {remedy}")


def _anonymous(model: GoM, device: torch.device) -> GoM:
    """A copy, fitted or not, that knows nothing of any one subject."""
    copy = GoM(**vars(Settings.of(model)), device=model.device).to(device)
    if model.is_fitted:
        copy.load_state_dict(model.fitted.anonymous().tensors())
    return copy


def _signature(model: GoM, responses: Any, covariates: Any) -> Tensor:
    """A column for each profile: the subjects' memberships above its item probabilities, with equal weight in all."""
    with recording([], quiet=True):
        parts = [model.transform(responses, covariates).nan_to_num(), model.item_probs_]
    return torch.cat([part.double() / len(part) for part in parts])
