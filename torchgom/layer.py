"""`MembershipLayer`: a fit, with corrections that gradient descent can learn."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.parameter import is_lazy

from torchgom import fitting
from torchgom._messages import InputError, recording
from torchgom._runtime import choose_device, exact_arithmetic, full_precision, unmapped
from torchgom.encoding.batches import unbatched
from torchgom.estimators.bayes.distribution import MembershipPosterior
from torchgom.estimators.estimator import Parameters
from torchgom.estimators.settings import Settings
from torchgom.families.likelihood import LEAST_PROBABILITY
from torchgom.fitted.fit import Fit
from torchgom.fitted.holder import AtomicState, Move
from torchgom.fitted.reading import Encoded, answered
from torchgom.fitted.refitting import encode_like
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.storage import below
from torchgom.fitted.summaries import warn_of_short_posteriors
from torchgom.linalg.simplex import match_columns, project_to_simplex
from torchgom.model import GoM

_MOST_SHIFT = 30.0
_ON_LOG_SCALE = "_on_log_scale"
"""A key in the `state_dict` of a `bayes` layer. One saved without it goes on as a layer of any other method."""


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

    Under method="bayes", its output is the posterior mean under the trained profiles, with a learned linear term added
    to its logarithm. Under other methods the term is added to the fit's score, and the sum is projected onto the
    simplex. All three parameters start at zero, so weight decay pulls towards the fit.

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
        Moves the fit's Θ: the log odds of a probability, the log of a feature's share, or a mean.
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
            self._was_saved_additive = False
            if self.is_fitted:
                self._allocate()

    def forward(self, responses: Any, covariates: Any = None, prior_logits: Any = None, *, batch: Any = None) -> Tensor:
        """As `GoM.forward`. A subject with no value at all gets the method's best guess, where `GoM` gives NaN."""
        memberships = self._memberships(self._encode(responses, covariates, prior_logits, batch))
        return self._scorer.as_output(memberships.index_select(-1, self._order))

    def log_prob(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Tensor:
        """As `GoM.log_prob`, under the trained profiles. Minus its mean is a loss for them and for an encoder.

        The linear term reads the responses, so it has no part in their probability.
        """
        subjects = self._encode(answered(responses), covariates, prior_logits, batch)
        return self._scorer.log_prob(subjects, self._shift()) + _unused(self.weight, self.bias)

    def posterior(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Distribution:
        """As `GoM.posterior`. Its mean is the layer's output."""
        warn_of_short_posteriors(self._scorer.fit)
        subjects, order = self._encode(responses, covariates, prior_logits, batch), self._order
        own = self._scorer.posterior(subjects, self._moments)
        return MembershipPosterior(own.mean[..., order], own.covariance_matrix[..., order[:, None], order])

    def predict_proba(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Tensor:
        """As `GoM.predict_proba`, with the trained profiles and the linear term, and in one batch."""
        subjects = self._encode(responses, covariates, prior_logits, batch)
        return self._scorer.as_output(
            self._scorer.expected_responses(subjects, *self._moments(subjects), self._shift())
        )

    @property
    def item_probs(self) -> Tensor:
        """(D, K): Θ as trained so far, with the rows of `GoM.item_probs_`. Differentiable."""
        return self._scorer.items.in_own_units(self._profiles(torch.promote_types(self._scorer.dtype, torch.float32)))

    @full_precision
    def reconstruction_loss(self, responses: Any, memberships: Tensor, *, batch: Any = None) -> Tensor:
        """The mean negative log likelihood of the answers in `responses`, given `memberships` and `item_probs`.

        `memberships` (..., K) is the layer's output for the same subjects, and is taken for certain. Gaps add nothing,
        and an item counts once however many levels it has. For counts the mean is over the counted units. With no
        answer at all the loss is 0.
        """
        scorer, k = self._scorer, self.bias.shape[0]
        subjects = scorer.without_covariates(responses, batch)
        answers = subjects.responses
        _check_memberships(memberships, (*answers.shape[:-1], k))
        likelihood, answers = scorer.estimator.likelihood(scorer.parameters(answers.dtype)), answers.to_dense()

        def blend(parameters: Parameters, rows: Tensor) -> Tensor:
            return scorer.estimator.likelihood(parameters).blend(self._profiles(answers.dtype), rows)

        means = subjects.shaped(scorer.by_batch(subjects, None, blend, memberships.to(answers).reshape(-1, k)))
        return -likelihood.log_predictive(answers, means).sum() / likelihood.n_responses(answers).clamp(min=1)

    def refit(self, responses: Any, covariates: Any = None) -> Self:
        """Fit again to these data, as `GoM.fit` takes them, keeping each output's meaning.

        The new profiles are matched to the old ones. K, the columns in use and the parameters stay as they are, so
        optimizers go on working, and given profiles stay given. If this fails, the layer is left as it was.
        """
        responses, covariates = unbatched(responses, covariates)
        device = choose_device(self._base.device, responses, covariates)
        with exact_arithmetic():
            model = _anonymous(self._base, device)
            if not self.is_fitted:
                self._base.load_state_dict(model.fit(responses, covariates).fitted.anonymous().tensors())
                self._allocate()
                return self
            if model.fitted.origins.labelled or model.fitted.origins.batches:
                raise InputError(
                    "This layer's model was fitted with labels or batch, which refit does not take. Fit a GoM with "
                    "them and with init, and make a new layer of it."
                )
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

    @property
    def _is_on_log_scale(self) -> bool:
        return self._scorer.estimator.has_prior and not self._was_saved_additive

    # The parameters follow the outputs. What comes below follows the fit's profiles, unless it says otherwise.

    def _in_fit_order(self, by_output: Tensor) -> Tensor:
        return by_output.index_select(-1, self._order.argsort())

    def _encode(self, responses: Any, covariates: Any, logits: Any, batch: Any) -> Encoded:
        subjects = self._scorer.encode(responses, covariates, logits, batch)
        return subjects if subjects.logits is None else subjects._replace(logits=self._in_fit_order(subjects.logits))

    def _shift(self) -> Tensor:
        return self._in_fit_order(self.item_shift).clamp(-_MOST_SHIFT, _MOST_SHIFT)

    @full_precision
    def _profiles(self, dtype: torch.dtype) -> Tensor:
        """Θ as trained, in the units of the fit and the order of the outputs."""
        parameters = self._scorer.parameters(dtype, self._shift())
        if self._was_saved_additive:  # under the logit link too, it shifted each level's own log odds
            state = {name: value for name, value in parameters.state.items() if not name.startswith("level_")}
            parameters = replace(parameters, state=state)
        return self._scorer.estimator.likelihood(parameters).profiles()[:, self._order]

    def _linear_term(self, subjects: Encoded) -> Tensor:
        """(..., K)"""
        (responses, covariates, *_), scorer, dtype = subjects, self._scorer, subjects.responses.dtype
        profiles = scorer.items.in_fit_units(scorer.fit.item_probs.to(dtype))
        if subjects.measured is not None:
            profiles = nn.functional.normalize(profiles * subjects.measured[:, None], p=1, dim=0)
        columns = scorer.family.deviations(responses, profiles)
        if covariates is not None and scorer.covariates is not None:
            centre = 0 if scorer.covariates.scaled else self._base.covariate_means_.to(dtype).mean(1)
            columns = torch.cat([columns, covariates - centre], dim=-1)
        # Scaled so that one learning rate suits any number of columns.
        columns = torch.where(columns.isnan(), 0, columns) / columns.shape[-1] ** 0.5
        bias = self.bias.to(dtype) + _unused(self.item_shift)
        return self._in_fit_order(nn.functional.linear(columns, self.weight.to(dtype), bias))

    @full_precision
    def _memberships(self, subjects: Encoded) -> Tensor:
        if self._is_on_log_scale:
            return self._moments(subjects)[0]
        return project_to_simplex(self._scorer.guess(subjects) + self._linear_term(subjects))

    @full_precision
    def _moments(self, subjects: Encoded) -> tuple[Tensor, Tensor | None]:
        """`Scorer.moments`, moved by the linear term."""
        scorer = self._scorer
        if not self._is_on_log_scale:  # the mean moves as the output does
            mean, covariance = scorer.moments(subjects)
            mean = mean + (self._memberships(subjects) - scorer.guess(subjects))
            return project_to_simplex(mean) if scorer.family.keeps_sparse else mean, covariance
        mean, covariance = scorer.moments(subjects, self._shift())
        assert covariance is not None
        mean = mean.clamp(min=LEAST_PROBABILITY)
        moved = (mean.log() + self._linear_term(subjects).clamp(-_MOST_SHIFT, _MOST_SHIFT)).softmax(-1)
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        jacobian = (identity - moved[..., None]) * (moved / mean)[..., None, :]  # for the delta method
        return moved, jacobian @ covariance @ jacobian.mT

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
        if self.is_fitted and self._is_on_log_scale:
            destination[prefix + _ON_LOG_SCALE] = self._order.new_ones(())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        order, on_log_scale = (state_dict.pop(prefix + name, None) for name in ("_order", _ON_LOG_SCALE))
        if saved := below(state_dict, prefix + "_base."):
            self._base.load_state_dict(saved)
            self._allocate()
            self._was_saved_additive = on_log_scale is None
            if order is None:
                args[2].append(prefix + "_order")  # the missing keys
            else:
                self._reorder(order)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _moved(order: Tensor, move: Move) -> Tensor:
    return move(order)


def _unused(*parameters: Tensor) -> Tensor:
    """Zero. DistributedDataParallel wants a gradient for every parameter, also from a call that has no use for it."""
    first, *rest = (parameter.mean() for parameter in parameters)
    return 0 * sum(rest, first)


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
