"""The estimator of the paper."""
