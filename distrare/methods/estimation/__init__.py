"""Estimators of tail probabilities, quantiles and means."""
