"""The errors that distrare raises on purpose. Each names the value, the cause and the remedy."""


class InputError(ValueError):
    """The model, an argument or a file cannot be used as given."""


class RunError(RuntimeError):
    """A run started and could not finish."""


class ScoreError(RunError):
    """The user's score raised or gave NaN."""
