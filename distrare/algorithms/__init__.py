"""The mathematics, with its equations. Nothing here knows a budget, a message or a checkpoint."""
