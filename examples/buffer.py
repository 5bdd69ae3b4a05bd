"""Size a buffer so that at most one packet in 1e10 is lost.

The unfinished work in an unlimited buffer is never less than in a finite one, so its steady-state
tail, as arriving packets see it, bounds the loss from above.
"""

from scipy import stats

import distrare as dr

# Microseconds between packets, and to send one of 64 to 1,500 bytes at 1 Gbit/s.
link = dr.problems.single_queue(stats.expon(scale=10), stats.uniform(0.5, 11.5), score="sojourn")
result = dr.quantile(link, 1e-10, rng=1)
print(result)
print(f"\nA buffer of {125 * result.interval()[1]:,.0f} bytes is enough.")
