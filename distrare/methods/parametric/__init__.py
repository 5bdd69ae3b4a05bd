"""Measures as functions of parameters: their derivatives, and designs under limits."""
