"""Checks that many tests share."""

import math

import numpy as np

from distrare.model.context import Context


def assert_near(result, truth, errors=4):
    """The estimate is within a few of its own reported errors of the truth."""
    assert abs(result.log_probability - math.log(truth)) <= errors * result.relative_error


def context(seed=0):
    return Context(np.random.default_rng(seed))
