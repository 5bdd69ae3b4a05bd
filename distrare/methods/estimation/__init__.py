"""Estimators of tail probabilities and quantiles."""
