"""Sampling families and their sufficient statistics, for the cross-entropy method."""
