"""What compiled kernels share: the decorator and inlined random draws."""

from distrare.compiled.draws import (
    below,
    exponential,
    exponentials,
    log_tail,
    normal,
    normal_beyond,
    normals,
    seed_from,
    uniform,
)
from distrare.compiled.jit import inline, kernel

__all__ = [
    "below",
    "exponential",
    "exponentials",
    "inline",
    "kernel",
    "log_tail",
    "normal",
    "normal_beyond",
    "normals",
    "seed_from",
    "uniform",
]
