"""Figures of a fitted model. Each function draws on `ax`, or on a new pyplot figure, and returns the Axes."""

from torchgom.plots.interval_figures import effects as effects
from torchgom.plots.membership_figures import membership_bars, memberships
from torchgom.plots.membership_figures import membership_map as membership_map
from torchgom.plots.profile_figures import covariate_means, item_probs
from torchgom.plots.profile_figures import mean_scores as mean_scores
from torchgom.plots.tuning_figures import cv_curve, error_by_k, scree

__all__ = ["covariate_means", "cv_curve", "error_by_k", "item_probs", "membership_bars", "memberships", "scree"]
"""Those that need nothing but a model, of any kind of responses."""
