"""The functions that users call: they check arguments and pick a method."""
