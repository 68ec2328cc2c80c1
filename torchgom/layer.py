"""`MembershipLayer`: a fit, with corrections that gradient descent can learn."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchgom import fitting
from torchgom._messages import InputError, recording
from torchgom._runtime import choose_device, exact_arithmetic, full_precision, unmapped
from torchgom.encoding.batches import unbatched
from torchgom.estimators.settings import Settings
from torchgom.fitted.fit import Fit
from torchgom.fitted.holder import AtomicState, Move
from torchgom.fitted.refitting import encode_like
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.storage import below
from torchgom.linalg.simplex import match_columns, project_to_simplex
from torchgom.model import GoM

_MOST_SHIFT = 30.0


class _Unsized(nn.UninitializedParameter):
    """A lazy parameter that can also be frozen, counted and saved, as an empty one."""

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.requires_grad = requires_grad
        return self

    def numel(self) -> int:
        return 0

    def detach(self) -> Tensor:
        return self.data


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

    def __init__(self, model: GoM) -> None:
        super().__init__()
        if not isinstance(model, GoM):
            raise InputError(f"model must be a torchgom.GoM; got {type(model).__name__}. Pass GoM(...).fit(...).")
        with exact_arithmetic():
            self._base = _anonymous(model, model.place.device)
            like: dict[str, Any] = {"device": model.place.device, "dtype": model.place.dtype}
            self.weight, self.bias, self.item_shift = (_Unsized(**like) for _ in range(3))
            # Which of the fit's profiles stands at each output. A refit may find them in another order.
            self._orders: AtomicState[Tensor] = AtomicState(_moved)
            if self.is_fitted:
                self._allocate()

    def forward(self, responses: Any, covariates: Any = None) -> Tensor:
        """Memberships (..., K). A subject with no value at all gets the method's best guess, where `GoM` gives NaN."""
        return self._scorer.as_output(self._memberships(*self._scorer.encode(responses, covariates)))

    @property
    def item_probs(self) -> Tensor:
        """(D, K): Θ as trained so far, with the rows of `GoM.item_probs_`. Differentiable."""
        return self._scorer.items.in_own_units(self._shifted(torch.promote_types(self._scorer.dtype, torch.float32)))

    @full_precision
    def reconstruction_loss(self, responses: Any, memberships: Tensor) -> Tensor:
        """The mean negative log likelihood of the answers in `responses`, given `memberships` and `item_probs`.

        `memberships` (..., K) is the layer's output for the same subjects. Gaps add nothing, and an item counts once
        however many levels it has. For counts the mean is over the counted units. With no answer at all the loss is 0.
        """
        scorer, k = self._scorer, self.bias.shape[0]
        answers = scorer.encode_responses(responses)
        _check_memberships(memberships, (*answers.shape[:-1], k))
        likelihood, answers = scorer.estimator.likelihood(scorer.parameters(answers.dtype)), answers.to_dense()
        means = likelihood.blend(self._shifted(answers.dtype), memberships.to(answers))
        return -likelihood.log_predictive(answers, means).sum() / likelihood.n_responses(answers).clamp(min=1)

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
                settings = replace(
                    Settings.of(model), n_profiles=model.n_profiles_, method=model.method_, link=model.link_
                )
                model.adopt(Fit.of(fitting.fit(encode_like(model.scorer, responses, covariates), settings), notes))
            order = match_columns(_signature(model, responses, covariates), before)
            self._base.load_state_dict(model.to(dtype).fitted.anonymous().tensors())
            self._reorder(order)
        return self

    @property
    def is_fitted(self) -> bool:
        return self._base.is_fitted

    @property
    def _scorer(self) -> Scorer:
        if not self.is_fitted:  # not a NotFittedError, which nn.Module would report as a missing attribute
            raise InputError("This MembershipLayer has no fit yet. Call load_state_dict or refit first.")
        return self._base.scorer

    @property
    def _order(self) -> Tensor:
        order = self._orders.get()
        assert order is not None
        return order

    def _reorder(self, order: Tensor) -> None:
        self._orders.put(order.to(self._base.place.device, torch.long, copy=True), self._base.place.device)

    @full_precision
    def _memberships(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        scorer, dtype = self._scorer, responses.dtype
        columns = scorer.family.deviations(responses, scorer.items.in_fit_units(scorer.fit.item_probs.to(dtype)))
        if covariates is not None and scorer.covariates is not None:
            centre = 0 if scorer.covariates.scaled else self._base.covariate_means_.to(dtype).mean(1)
            columns = torch.cat([columns, covariates - centre], dim=-1)
        # Scaled so that one learning rate suits any number of columns.
        columns = torch.where(columns.isnan(), 0, columns) / columns.shape[-1] ** 0.5
        # DistributedDataParallel wants a gradient for every parameter, also where reconstruction_loss is not used.
        bias = self.bias.to(dtype) + 0 * self.item_shift[0].to(dtype)
        correction = nn.functional.linear(columns, self.weight.to(dtype), bias)
        return project_to_simplex(scorer.guess(responses, covariates).index_select(-1, self._order) + correction)

    def _shifted(self, dtype: torch.dtype) -> Tensor:
        """Θ as trained, in the units of the fit."""
        fit, shift = self._scorer.fit, self.item_shift.to(dtype).clamp(-_MOST_SHIFT, _MOST_SHIFT)
        return fit.family.shifted(
            fit.items.in_fit_units(fit.item_probs.to(dtype))[:, self._order], shift, fit.items.groups
        )

    @exact_arithmetic()
    def _allocate(self) -> None:
        """Size the parameters for the fit. They stay the same objects, for an optimizer that holds them already."""
        probs, n_covariates = self._base.item_probs_, len(self._base.covariate_means_)
        n_cols, k = probs.shape
        for name, shape in {"weight": (k, n_cols + n_covariates), "bias": (k,), "item_shift": (n_cols, k)}.items():
            parameter = getattr(self, name)
            if parameter.is_meta:
                setattr(self, name, nn.Parameter(probs.new_zeros(shape), parameter.requires_grad))
            elif is_lazy(parameter):
                parameter.materialize(shape, probs.device, probs.dtype)
                parameter.zero_()
            elif parameter.shape != shape:  # the fit of another model was loaded
                parameter.set_(parameter.new_zeros(shape)).grad = None
        self._reorder(torch.arange(k, device=probs.device))

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "_order"] = self._order if self.is_fitted else self._base.place.long()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        order = state_dict.pop(prefix + "_order", None)
        if saved := below(state_dict, prefix + "_base."):
            self._base.load_state_dict(saved)
            self._allocate()
            if order is None:
                args[2].append(prefix + "_order")  # the missing keys
            else:
                self._reorder(order)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _moved(order: Tensor, move: Move) -> Tensor:
    return move(order)


def _check_memberships(memberships: Tensor, shape: tuple[int, ...]) -> None:
    remedy = "Pass layer(responses, covariates)."
    if not isinstance(memberships, Tensor) or memberships.shape != shape:
        given = tuple(memberships.shape) if isinstance(memberships, Tensor) else type(memberships).__name__
        raise InputError(f"memberships must be a tensor of shape {shape}; got {given}. {remedy}")
    if not torch.compiler.is_compiling() and not bool(((unmapped(memberships).sum(-1) - 1).abs() < 0.05).all()):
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
