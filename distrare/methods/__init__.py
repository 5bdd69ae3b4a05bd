"""The algorithms' resumable drivers. They know nothing of Ray, files or progress bars."""
