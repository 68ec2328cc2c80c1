"""Choosing α and K, and judging a fit: held-out scores and identifiability."""
