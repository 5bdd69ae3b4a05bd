"""The sampling families of cross-entropy optimisation. They need no likelihood ratio."""

from distrare.families.search.joint import JointFamily, OwnFamily, family_for

__all__ = ["JointFamily", "OwnFamily", "family_for"]
