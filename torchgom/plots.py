"""Figures of a fitted model. Each function draws on `ax`, or on a new pyplot figure, and returns the Axes."""

from torchgom.report.profiles import covariate_means, item_probs
from torchgom.report.subjects import membership_bars, memberships
from torchgom.report.tuning import cv_curve, error_by_k, scree

__all__ = ["covariate_means", "cv_curve", "error_by_k", "item_probs", "membership_bars", "memberships", "scree"]
