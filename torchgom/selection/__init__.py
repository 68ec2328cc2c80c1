"""Resampling: folds, the choice of alpha and of K, held-out error, the bootstrap."""
