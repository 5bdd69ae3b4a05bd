"""The errors and the warning that distrare raises. Each names the value, cause and remedy."""


class InputError(ValueError):
    """The model, an argument or a file cannot be used as given."""


class RunError(RuntimeError):
    """A run started and could not finish."""


class ScoreError(RunError):
    """The user's score raised or gave NaN."""


class ResultWarning(RuntimeWarning):
    """Something about a result is in doubt.

    Attributes
    ----------
    code : str
        What was found, such as ``"flat-score"``. Unlike the message, it never changes.
    """

    code: str = ""

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code
