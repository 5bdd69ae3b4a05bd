"""The runtime tests' sum of normals, made from a box: its actors start without `scipy.stats`."""

import numpy as np
from scipy import special

import distrare as dr

BOX = dr.Box(np.zeros(4), 1)


def model(hook=None, block_size=128):
    """`hook` runs before each call and changes no score."""

    def score(x):
        if hook:
            hook()
        return special.ndtri(x).sum(axis=1)

    return dr.Model(BOX, score, block_size=block_size)
