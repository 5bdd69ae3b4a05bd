"""One call of the user's function, with any failure turned into text that can travel."""

import signal
import traceback
from collections.abc import Callable
from typing import Any

from distrare.errors import InputError

FAILURES = (Exception, SystemExit)  # of the user's code, which may well call sys.exit


class Failed(Exception):
    """The score did not return. `what` follows "The score"; `trace` is the user's traceback.

    A program's files are kept in the `folder`.
    """

    def __init__(
        self, what: str, trace: str = "", error: str = "", folder: str | None = None
    ) -> None:
        super().__init__(what, trace, error, folder)
        self.what, self.trace, self.error, self.folder = what, trace, error, folder


def call(
    score: Callable[..., Any],
    positional: list[Any],
    keywords: dict[str, Any],
    name: str = "The score",
) -> Any:
    try:
        return score(*positional, **keywords)
    except FAILURES as error:
        pass_on_a_stop(error)
        frames = traceback.extract_tb(error.__traceback__)[1:]
        if isinstance(error, TypeError) and not frames and "argument" in str(error):
            wanted = ["an array of inputs"] * len(positional) + [f"{name}=" for name in keywords]
            raise InputError(
                f"{name} cannot be called: {error}. It must take {', '.join(wanted)}."
            ) from None
        trace = "".join(traceback.format_list(frames) + traceback.format_exception_only(error))
        if isinstance(error, SystemExit):
            what = f"called sys.exit with the status {0 if error.code is None else error.code!r}"
            raise Failed(what, trace, what) from None
        raise Failed("raised an exception", trace, repr(error)) from None


def pass_on_a_stop(error: BaseException) -> None:
    """A signal's handler may exit in the middle of the user's code, and Ray's does."""
    if isinstance(error, SystemExit):
        handlers = (signal.getsignal(number) for number in signal.valid_signals())
        codes = {getattr(handler, "__code__", None) for handler in handlers}
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if hasattr(error, "is_ray_terminate") or any(frame.f_code in codes for frame in frames):
            raise error
