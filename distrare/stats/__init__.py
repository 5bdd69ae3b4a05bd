"""Running moments, resampling, genealogy and intervals, for any method."""
