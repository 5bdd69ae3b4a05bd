"""One call of the user's function, with any failure turned into text that can travel."""

import traceback
from collections.abc import Callable
from typing import Any

from distrare.errors import InputError


class Failed(Exception):
    """The score did not return. `what` follows "The score"; `trace` is the user's traceback."""

    def __init__(self, what: str, trace: str = "", error: str = "") -> None:
        super().__init__(what, trace, error)
        self.what, self.trace, self.error = what, trace, error


def call(
    score: Callable[..., Any],
    positional: list[Any],
    keywords: dict[str, Any],
    name: str = "The score",
) -> Any:
    try:
        return score(*positional, **keywords)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        if isinstance(error, TypeError) and not frames and "argument" in str(error):
            wanted = ["an array of inputs"] * len(positional) + [f"{name}=" for name in keywords]
            raise InputError(
                f"{name} cannot be called: {error}. It must take {', '.join(wanted)}."
            ) from None
        trace = traceback.format_list(frames) + traceback.format_exception_only(error)
        raise Failed("raised an exception", "".join(trace), repr(error)) from None
