"""Derivatives of a measure in the parameters of its system, from one sample."""
