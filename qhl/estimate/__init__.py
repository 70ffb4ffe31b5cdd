"""The estimators, which turn records into coefficients with error bars."""
