"""Running on Ray. Nothing outside this package imports it until a run needs a cluster."""
