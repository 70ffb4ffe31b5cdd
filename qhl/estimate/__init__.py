"""The estimators. `fit` is the one door, and `settings` holds every threshold."""
