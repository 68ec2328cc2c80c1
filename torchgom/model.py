"""`GoM`: the arguments, the fitted state and the calls that users make. The numerics lie below."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgom import fitting
from torchgom._messages import InputError, check_level, recording
from torchgom._runtime import choose_device, exact_arithmetic, parse_device
from torchgom.encoding.batches import unbatched
from torchgom.encoding.known import Known
from torchgom.encoding.observations import answering
from torchgom.encoding.reference import Reference
from torchgom.estimators import estimator_for, models_of
from torchgom.estimators.knowledge import Knowledge
from torchgom.estimators.settings import SEEDS, Settings, whole
from torchgom.fitted import storage, summaries
from torchgom.fitted.fit import Fit
from torchgom.fitted.holder import FitHolder
from torchgom.fitted.new_batches import read_batches
from torchgom.fitted.new_features import in_fitted_columns
from torchgom.fitted.reading import answered
from torchgom.fitted.refitting import with_known
from torchgom.selection.held_out import held_out_errors, log_score

if TYPE_CHECKING:
    import pandas as pd


class GoM(FitHolder):
    """A grade-of-membership model, sharpened by covariates (Xu and Gu).

    Parameters
    ----------
    n_profiles
        K, the number of extreme profiles, or the rule that chooses it: "auto" (parallel analysis), "screenot" or "cv".
        Of a list, each K is fitted, and one is chosen by held-out responses.
    alpha
        The weight of the covariates: a number, a sequence of numbers to cross-validate, or "auto".
    method
        "spectral" is the paper's estimator, "bayes" refines it, and "jml" is joint maximum likelihood.
        "auto" compares the first two, and the logit link, on held-out responses.
    family
        "categorical" answers, "counts" that are multinomial given a row's total, the "dosage" of an allele, or
        "gaussian" measurements.
    link
        "identity" blends the profiles' probabilities. With method="bayes", "logit" blends their cumulative log odds.
    distill
        Whether to reduce the covariates to what they say about the memberships. "auto" lets held-out answers decide,
        unless alpha is given.
    subspace
        "heteropca", or "svd" for a plain SVD of the stacked matrix.
    standardize
        Centre and scale the covariates, with the n - 1 divisor.
    n_folds
        Folds of entries for cross-validation.
    heteropca_steps
        The most times that HeteroPCA imputes the diagonal.
    eps
        Item probabilities are kept within [eps, 1 - eps].
    n_init
        How many starts method="bayes" tries. "auto" screens several cheaply where they can matter.
    max_iter
        The most iterations of method="bayes" or "jml". None is a limit that suits the algorithm.
    device
        Where to fit. "auto" is a CUDA input's device, else CUDA if there is one, else the CPU.
    seed
        Fixes the folds and every other random choice. Global generators are left alone.

    Attributes
    ----------
    memberships_ : (N, K)
        Π. Given and labelled profiles come first, and the rest in descending order of their mean membership in the
        spectral fit.
    item_probs_ : (J, K)
        Θ, with a row per level for an item with more than two levels.
    covariate_means_ : (W, K)
        M, in the covariates' own units.
    pure_subjects_ : (K,)
        The row found at each profile's vertex, or after a refinement the row with its largest membership.
    alpha_, n_profiles_, method_, link_
        The values used.
    view_weights_
        Each view's alpha, by name. Covariates that came as one matrix are one view, named "covariates".
    cv_
        `alphas` (A,), `mae` (folds, A) and `smoothed` (A,), or None if alpha was not cross-validated.
    """

    def __init__(
        self,
        n_profiles: int | Sequence[int] | str,
        alpha: float | Sequence[float] | str = "auto",
        *,
        method: str = "spectral",
        family: str = "categorical",
        link: str = "identity",
        distill: bool | str = "auto",
        subspace: str = "heteropca",
        standardize: bool = True,
        n_folds: int = 5,
        heteropca_steps: int = 10,
        eps: float = 1e-3,
        n_init: int | str = "auto",
        max_iter: int | None = None,
        device: str | torch.device = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_profiles, self.alpha, self.method, self.subspace = n_profiles, alpha, method, subspace
        self.standardize, self.n_folds, self.heteropca_steps, self.eps = standardize, n_folds, heteropca_steps, eps
        self.device, self.seed, self.n_init, self.max_iter = device, seed, n_init, max_iter
        self.family, self.link, self.distill = family, link, distill
        models_of(Settings.of(self))
        parse_device(device)

    def fit(
        self,
        responses: Any,
        covariates: Any = None,
        profiles: Any = None,
        labels: Any = None,
        init: "GoM | None" = None,
        batch: Any = None,
        *,
        sample_weight: Any = None,
        missing_values: Any = None,
        nominal: Any = None,
        sharded: bool = False,
    ) -> Self:
        """Fit the model. If this fails, an earlier fit is left as it was.

        Parameters
        ----------
        responses : (N, J), covariates : (N, W) or None
            Tensors, arrays, sparse matrices, DataFrames or AnnData. NaN is missing. In place of both, a torch
            `Dataset` or `DataLoader` of (responses, covariates) or of responses alone, which is read once, in order.
            The covariates may be a dictionary of such matrices, the views, each of which gets its own weight.
        profiles : (rows of item_probs_, up to K)
            Profiles that are held fixed, and come first. A DataFrame is matched by its index to the responses' column
            names, on those in common, and its columns name the profiles. For counts, each feature gets a learned
            factor, in case the profiles are from another platform.
        labels : (N,)
            The profile in which a subject is known to be pure, or None, NaN or -1. The labels name the profiles.
        init
            An earlier model to start from. Its profiles keep their order and their names.
        batch : (N,)
            For counts, a label whose effect on each feature's rate is adjusted away. Scoring calls then need it too.
        sample_weight : (N,)
            Sampling weights.
        missing_values
            Codes that mean a missing value: a list for all columns, or a dictionary of lists by column name.
        nominal
            Names or positions of the covariates whose numbers are unordered categories.
        sharded
            The rows are this process's share of the subjects in the default `torch.distributed` group. Every process
            must make the call, and each gets its own rows' memberships.
        """
        options = {"sample_weight": sample_weight, "missing_values": missing_values, "nominal": nominal}
        responses, covariates = unbatched(responses, covariates, sharded)
        device, settings = choose_device(self.device, responses, covariates), Settings.of(self)
        options["knowledge"] = Knowledge(profiles, labels, earlier_profiles(init, settings), batch)
        with exact_arithmetic(), recording([]) as notes:
            encoded = fitting.encode(responses, covariates, settings, device, sharded=sharded, **options)
            return self.adopt(Fit.of(fitting.fit(encoded, settings), notes))

    @property
    def view_weights_(self) -> dict[str, float]:
        fit = self.fitted
        return dict(fit.diagnostics.view_weights or ({"covariates": fit.alpha} if fit.covariates else {}))

    def forward(self, responses: Any, covariates: Any = None, prior_logits: Any = None, *, batch: Any = None) -> Tensor:
        """Memberships (..., K) of new subjects, differentiable in the first three arguments.

        Parameters
        ----------
        responses : (..., J), or None if there are none
        covariates : (..., W)
        prior_logits : (..., K)
            For method="bayes". A subject's prior density is multiplied by exp(prior_logits·π).
        batch : (...,), or one label for all
            For a model that was fitted with it. A new batch's factors are estimated from its subjects in this call.
        """
        return self.scorer(responses, covariates, prior_logits, batch)

    def transform(self, responses: Any, covariates: Any = None, *, batch: Any = None) -> Tensor:
        """Memberships of new subjects, in batches and without gradients."""
        return self.scorer.transform(responses, covariates, batch)

    def predict_proba(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Tensor:
        """New subjects' expected responses, with a column for each row of `item_probs_`. The arguments are `forward`'s.

        They allow for the noise in a subject's memberships, except under method="jml". They are differentiable where
        gradients are on and an input asks for them, and are otherwise computed in batches.
        """
        return self.scorer.predict_proba(responses, covariates, prior_logits, batch)

    def log_prob(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Tensor:
        """log p(responses | covariates), (...,), with the memberships integrated out. For method="bayes".

        A gap adds nothing. It is differentiable in its arguments, which are `forward`'s.
        """
        return self.scorer.log_prob(self.scorer.encode(answered(responses), covariates, prior_logits, batch))

    def posterior(
        self, responses: Any, covariates: Any = None, *, prior_logits: Any = None, batch: Any = None
    ) -> Distribution:
        """Any subjects' posteriors on the simplex, for method="bayes". The arguments are `forward`'s.

        The `mean` is the memberships. `variance`, `rsample`, `log_prob` and `interval(level)` allow for the uncertainty
        of the profiles too. All but the last are differentiable. A subject of whom nothing is known gets the prior.
        """
        summaries.warn_of_short_posteriors(self.fitted)
        return self.scorer.posterior(self.scorer.encode(responses, covariates, prior_logits, batch))

    def score(self, responses: Any, covariates: Any = None, *, sample_weight: Any = None, batch: Any = None) -> float:
        """The mean log probability of these subjects' responses, each predicted with its fold hidden. Higher is better.

        The model is not refitted, so pass subjects that it has not seen. Models with the same `seed` and `n_folds` hide
        the same responses, whatever their method.
        """
        responses, covariates = unbatched(responses, covariates)
        with exact_arithmetic():
            responses = in_fitted_columns(self.fitted, responses)
            data = self.scorer.observations(responses, covariates, sample_weight, False, to_refit=False)
            parameters = self.fitted.parameters.on(self.scorer.measured(responses))
            if own := read_batches(self.fitted, responses, batch):
                data, parameters = data.with_known(Known(batch=own.codes)), own.extended(parameters)
            return log_score(data, self.scorer.estimator, parameters, self.fitted.items)

    def membership_intervals(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Lower and upper ends, each (N, K), of credible intervals for the memberships. For method="bayes"."""
        check_level(level)
        fit = self.fitted
        summaries.warn_if_overdispersed(fit)
        return fit.estimator.intervals(self.memberships_, fit.subjects.per_subject, level)

    def sample_memberships(self, n_draws: int, seed: int = 0) -> Tensor:
        """Plausible values: draws (n_draws, N, K) from the training subjects' posteriors. For method="bayes"."""
        fit = self.fitted
        n_draws, seed = whole("n_draws", n_draws, 1, 10**6), whole("seed", seed, *SEEDS)
        return fit.estimator.draws(self.memberships_, fit.subjects.per_subject, n_draws, seed)

    def to_frames(self) -> "dict[str, pd.DataFrame]":
        """Labelled tables under the keys "memberships", "item_probs" and "covariate_means"."""
        from torchgom.fitted.tables import frames

        return frames(self.fitted)

    def summary(self, n: int = 10) -> "pd.DataFrame":
        """Each profile's `n` most distinctive items or features, the most distinctive first."""
        from torchgom.fitted.description import profile_summary

        return profile_summary(self.fitted, whole("n", n, 1, 10**9))

    def diagnostics(
        self, responses: Any = None, covariates: Any = None, *, sample_weight: Any = None, batch: Any = None
    ) -> dict[str, Any]:
        """Whether the fit can be trusted, as a dictionary whose "warnings" say in words what is wrong.

        "held_out" needs a refit, which `fit` makes only where that is cheap. Pass the data to have it made now.
        """
        fit = self.fitted
        if responses is not None:
            with exact_arithmetic():
                responses, covariates = unbatched(responses, covariates)
                data = self.scorer.observations(responses, covariates, sample_weight, False)
                data, _ = answering(with_known(fit, data, responses, batch))
                estimator = estimator_for(fit.settings)
                errors = held_out_errors(data, fit.n_profiles, fit.weighting, estimator, fit.items, requested=True)
            fit = replace(fit, diagnostics=replace(fit.diagnostics, held_out=errors))
        return summaries.summary(fit)

    def stability(
        self,
        responses: Any,
        covariates: Any = None,
        *,
        n_splits: int = 3,
        sample_weight: Any = None,
        clusters: Any = None,
        batch: Any = None,
    ) -> "pd.DataFrame":
        """Whether each profile would come back in another sample. Below a `correlation` of 0.8, it warns.

        The subjects are split in halves, by their `clusters` if they have any. Each half is fitted afresh at this K
        and alpha, and both fits score everybody.

        Returns
        -------
        A row for each profile: `correlation` of the two fits' memberships, as a mean over the splits, and its `lowest`.
        """
        from torchgom.fitted.resampling import Sample
        from torchgom.fitted.tables import stability_table

        n_splits = whole("n_splits", n_splits, 1, 10**4)
        with exact_arithmetic():
            sample = Sample(self.scorer, responses, covariates, sample_weight, False, batch)
            return stability_table(sample.stability(n_splits, None, clusters, bounded=False), self.fitted.names)

    def bootstrap(
        self,
        responses: Any,
        covariates: Any = None,
        *,
        n_replicates: int = 200,
        level: float = 0.9,
        sample_weight: Any = None,
        strata: Any = None,
        clusters: Any = None,
        batch: Any = None,
        sharded: bool = False,
    ) -> "pd.DataFrame":
        """Standard errors and intervals for Θ and M, by resampling the subjects of the data that were fitted.

        K and alpha stay as fitted. The table has a row for each parameter and profile. With `strata` or `clusters`,
        each a label for every subject, whole clusters are resampled within their strata.
        """
        from torchgom.fitted.resampling import Sample, bootstrap_table

        check_level(level)
        n_replicates = whole("n_replicates", n_replicates, 2, 10**6)
        with exact_arithmetic():
            sample = Sample(self.scorer, responses, covariates, sample_weight, sharded, batch)
            data, design = sample.as_fitted(), sample.design(strata, clusters)
            return bootstrap_table(data, self.fitted, design, n_replicates, level)

    def effects(
        self,
        responses: Any,
        covariates: Any = None,
        *,
        predictors: Any,
        level: float = 0.9,
        sample_weight: Any = None,
        strata: Any = None,
        clusters: Any = None,
        batch: Any = None,
        sharded: bool = False,
    ) -> "pd.DataFrame":
        """How much each true membership changes with each predictor, the others held fixed. Best with method="bayes".

        Parameters
        ----------
        responses, covariates, sample_weight
            The data that were fitted. The uncertainty about the profiles is measured by 40 refits to resamples of them.
        predictors : (N, P)
            A DataFrame, a Series or an array, or names of columns of the covariates. Each level of a text or
            categorical column is compared with the first. A subject who lacks a predictor is left out.
        strata, clusters : (N,)
            The labels of a survey's design.

        Returns
        -------
        The columns predictor, profile, estimate, se, lower and upper; for each predictor, the profiles in order.
        Where no interval can be had, as for a level that one subject or one cluster holds, the last three are NaN.
        """
        from torchgom.fitted.effects import effects_table
        from torchgom.fitted.resampling import Sample

        check_level(level)
        with exact_arithmetic():
            sample = Sample(self.scorer, responses, covariates, sample_weight, sharded, batch)
            data, design = sample.as_fitted(may_add_weights=True), sample.design(strata, clusters)
            return effects_table(data, self.fitted, sample.predictors(predictors), design, level)

    def save(self, path: str | os.PathLike[str], *, memberships: bool = True) -> None:
        """Write one safetensors file. With `memberships=False` it holds no training subject's id or membership."""
        storage.write(path, (self.fitted if memberships else self.fitted.anonymous()).tensors())

    def extra_repr(self) -> str:
        shown: Any = self.fitted.settings if self.is_fitted else self
        kind = f"method={shown.method!r}, family={shown.family!r}, link={shown.link!r}"
        if self.is_fitted:
            return f"n_profiles={self.n_profiles_}, alpha={self.alpha_:.3g}, {kind}"
        return f"n_profiles={self.n_profiles!r}, alpha={self.alpha!r}, {kind}, not fitted"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _repr_html_(self) -> str | None:
        """What a notebook shows. With None, it shows the repr."""
        from torchgom.fitted.description import summary_html

        return summary_html(self.fitted, repr(self)) if self.is_fitted else None


def earlier_profiles(init: Any, settings: Settings) -> Reference | None:
    """What a fit takes from its argument `init`."""
    if init is not None and not (isinstance(init, GoM) and init.is_fitted):
        got = "one that is not fitted" if isinstance(init, GoM) else type(init).__name__
        raise InputError(f"init must be a fitted GoM; got {got}. Open a saved one with torchgom.load.")
    return None if init is None else init.fitted.as_init(settings)


def load(path: str | os.PathLike[str], *, device: str | torch.device = "auto") -> GoM:
    """Open a model written by `GoM.save`, on `device`. No code in the file is run."""
    tensors = storage.read(path)
    model = GoM("auto", device=device).to(choose_device(device))
    try:
        model.load_state_dict({"_header": tensors["_header"], **tensors})
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, IndexError) as error:
        raise InputError(f"{path} is a corrupt torchgom model file ({error}). Copy or save it again.") from error
    return model
