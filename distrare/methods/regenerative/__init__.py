"""Estimators for regenerative processes."""
