"""What compiled kernels share: the decorator and inlined random draws."""

from distrare.compiled.bulk import (
    decay,
    dot,
    exponential_at,
    exponentials,
    fill_normal,
    normals,
    skipped,
)
from distrare.compiled.draws import (
    below,
    exponential,
    log_tail,
    normal,
    normal_beyond,
    pinned_exponentials,
    pinned_normals,
    seed_from,
    uniform,
)
from distrare.compiled.jit import inline, kernel

__all__ = [
    "below",
    "decay",
    "dot",
    "exponential",
    "exponential_at",
    "exponentials",
    "fill_normal",
    "inline",
    "kernel",
    "log_tail",
    "normal",
    "normal_beyond",
    "normals",
    "pinned_exponentials",
    "pinned_normals",
    "seed_from",
    "skipped",
    "uniform",
]
