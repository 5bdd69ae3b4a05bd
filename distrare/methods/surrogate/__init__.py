"""A Gaussian process steers the calls of a slow score, and an audit measures its error."""
