"""What the commands share: their options, their output and their errors."""

import contextlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import click

from distrare.cli.models import load_function, load_model
from distrare.errors import InputError, RunError
from distrare.results.text import printable

F = TypeVar("F", bound=Callable[..., Any])

WAITING = 75  # EX_TEMPFAIL, by which a command says to try again later

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_RUN_OPTIONS = [
    click.argument("model"),
    click.option("--format", "file_format", help="The format of an instance file."),
    click.option("--problem", help="Which problem of an instance file."),
    click.option("--columns", metavar="A,B", help="Of a table: names, or places from 1."),
    click.option("--method", default="auto", show_default=True, help="The method's name."),
    click.option("--rel-error", type=float, help="Stop at this relative standard error."),
    click.option("--max-evaluations", type=float, metavar="N", help="Never evaluate more often."),
    click.option("--max-time", type=float, metavar="SECONDS", help="Stop after this long."),
    click.option("--seed", "rng", type=int, help="Repeat a run to the bit."),
    click.option("--workers", type=int, help="Ray actors to use; -1 for every CPU."),
    click.option("--address", help="A Ray cluster: auto or ray://host:10001."),
    click.option("--runtime-env", metavar="FILE", help="For the workers: YAML, or JSON itself."),
    click.option("--out", metavar="FOLDER", help="Store the run here, or resume it."),
    click.option("--progress/--no-progress", default=None, help="Default: on a terminal."),
    json_option,
]


class Group(click.Group):
    """Turns the package's errors into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, RunError) as error:
            failure = click.ClickException("\n".join(map(printable, str(error).split("\n"))))
            failure.exit_code = 2 if isinstance(error, InputError) else 1  # type: ignore[misc]
            raise failure from None
        except KeyboardInterrupt:
            raise SystemExit(128 + signal.SIGINT) from None


def run_options(command: F) -> F:
    """Add the model and the options that every verb takes."""
    for option in reversed(_RUN_OPTIONS):
        command = option(command)
    return command


def level_options(command: F) -> F:
    """Add the two ways to give an event."""
    command = click.option("--below", type=float, help="The event is score <= this.")(command)
    return click.option("--above", type=float, help="The event is score >= this.")(command)


def run_verb(
    verb: Callable[..., Any],
    model: str,
    file_format: str | None,
    problem: str | None,
    columns: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Call a verb on the model that the command line names, and print its result."""
    from distrare.runtime.folder import shown

    options["runtime_env"] = _runtime_env(options["runtime_env"])
    with _output_to_stderr(), _log(bool(options["progress"])), warnings.catch_warnings():
        # The result prints its own warnings.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        loaded = load_model(model, file_format, problem, columns)
        if options.get("of"):
            options["of"] = load_function(options["of"], model)
        result = verb(loaded, **options)
    print_result(result, as_json)
    if "not-stored" in result._codes:  # fail, so that a job is retried and not taken for done
        raise RunError("The result could not be stored.")
    if result.pending is not None:
        raise SystemExit(WAITING)
    if options["out"] and not as_json:
        click.echo(f"Stored in {printable(shown(options['out']))}", err=True)


def print_result(result: Any, as_json: bool) -> None:
    from distrare.results.tables import to_json

    click.echo(to_json(result) if as_json else repr(result))


def _runtime_env(given: str | None) -> Any:
    if given is None:
        return None
    import yaml

    try:
        if given.lstrip().startswith("{"):
            return yaml.safe_load(given)
        with open(given, "rb") as file:
            return yaml.safe_load(file) or {}
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"--runtime-env cannot be read: {error}") from None


@contextlib.contextmanager
def _log(wanted: bool) -> Iterator[None]:
    """Progress in a job's log also tells what becomes of the workers."""
    with contextlib.ExitStack() as stack:
        if wanted and not sys.stderr.isatty():
            log, handler = logging.getLogger("distrare"), logging.StreamHandler()
            stack.callback(log.setLevel, log.level)
            stack.callback(log.removeHandler, handler)
            log.addHandler(handler)
            log.setLevel(logging.INFO)
        yield


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever the model or its programs print."""
    stdout, is_real = sys.stdout, sys.stdout is sys.__stdout__
    stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        if is_real:
            # Compiled code empties its buffers only at exit, so descriptor 1 stays diverted.
            sys.stdout = os.fdopen(original, "w", encoding=stdout.encoding, errors=stdout.errors)
        else:
            os.dup2(original, 1)
            os.close(original)
