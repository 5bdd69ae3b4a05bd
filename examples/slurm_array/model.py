"""A tie rod whose solver sits behind a queue. See step.sh, which runs it."""

from scipy import stats

import distrare as dr

inputs = {"strength": stats.lognorm(0.07, scale=400), "load": stats.gumbel_r(180, 14)}
model = dr.Model(inputs, dr.Offline(), retries=1)
