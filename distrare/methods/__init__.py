"""The algorithms. They know nothing of Ray, files or progress bars."""
