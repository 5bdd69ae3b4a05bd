"""A score that runs a command: its deck, its folder and its outputs."""
