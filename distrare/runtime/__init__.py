"""Who runs a method: the one coordinator loop, its workers, and the run folder."""
