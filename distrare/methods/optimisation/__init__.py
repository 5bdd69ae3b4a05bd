"""Optimisers: splitting and cross-entropy, driven to the highest score instead of a level."""
