"""The estimator of Xu and Gu."""
