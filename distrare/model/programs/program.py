"""A score that runs a command in a folder of its own."""

import hashlib
import logging
import os
import re
import shlex
import shutil
import socket
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from distrare.errors import InputError, ScoreError
from distrare.inputs.columns import Inputs
from distrare.model.calling import Failed, call
from distrare.model.calls import SCORE
from distrare.model.programs import dakota, deck
from distrare.model.programs.deck import Template
from distrare.model.programs.reading import STREAMS, Pattern, tail
from distrare.model.solver import SEED, Solver, checked_names, seeded
from distrare.model.subprocesses import Tree, ending

Paths: TypeAlias = Sequence[str | os.PathLike[str]]
Reader: TypeAlias = tuple[str, str] | Callable[[Path], Any]

log = logging.getLogger("distrare")


class Ran(NamedTuple):
    """What a function would have returned, and the call's folder if it is kept."""

    returned: Any
    folder: str | None


class Program(Solver):
    r"""A score that runs a command, with no shell, in a new folder for each call.

    Parameters
    ----------
    command : str or list of str
        The program and its arguments, each of which is a template too.
    templates : list of paths
        Files in which Jinja puts each input's value, as in ``{{ load }}``. Inputs that have no
        names are ``x``. Where a field has a width, use ``{{ "%10.4f" % load }}``. A last
        ``.j2`` is taken off a file's name.
    files : list of paths
        Files and folders that each call gets a copy of. They are read now, as the templates are,
        and travel to the workers.
    outputs : dict, pair, callable or list of str, optional
        A pair of a file, or ``"stdout"``, and a pattern whose last match is the number; or a
        function of the folder, which returns what a score would. A dict has one of those for each
        output. With no templates, None or a list of names means Dakota's convention: the command
        also gets the names of a parameters file and a results file.
    keep : {"failed", "all", "none"}
        The calls whose folders stay. A result's `calls` names them.

    Examples
    --------
    >>> Program("echo stress {{ 2 * load }}", outputs=("stdout", r"stress (\S+)"))(load=1.5)
    3.0
    """

    def __init__(
        self,
        command: str | Paths,
        *,
        templates: Paths = (),
        files: Paths = (),
        outputs: Mapping[str, Reader] | Reader | Sequence[str] | None = None,
        keep: Literal["failed", "all", "none"] = "failed",
    ) -> None:
        if keep not in ("failed", "all", "none"):
            raise InputError(f"keep must be 'failed', 'all' or 'none', not {keep!r}.")
        self._keep, words = keep, deck.words(command)
        decks = deck.files_of("templates", templates, templates=True)
        decks, self._files = deck.placed(decks, deck.files_of("files", files))
        self._templates = [(file, Template.of(file)) for file in decks]
        self._readers = self._checked_outputs(outputs)
        names = [*(file.name for file in [*decks, *self._files]), *STREAMS.values()]
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"A call's folder would get two files named {name}. Rename one.")
        self._own = os.path.normpath(words[0]) in names
        if not self._own and not (shutil.which(words[0]) and not os.path.dirname(words[0])):
            words[0] = os.path.abspath(words[0]) if os.path.isfile(words[0]) else words[0]
        self._left = [w for w in words[1:] if os.path.isfile(w) and not os.path.isabs(w)]
        self._words = [Template(f"The argument {word!r:.80}", word) for word in words]
        self._used = frozenset().union(*(text.names for text in self._texts))
        self._served: set[tuple[Any, ...]] = set()

    def __call__(self, /, *x: Any, **inputs: Any) -> Any:
        """Run one call, with the arguments of a score that takes one sample."""
        try:
            return self._run([*x], inputs).returned
        except Failed as failed:
            raise ScoreError(f"The program {failed.what}.\n{failed.trace}".strip()) from None

    def __repr__(self) -> str:
        return f"<Program {' '.join(word.text for word in self._words)!r:.200}>"

    @property
    def _texts(self) -> list[Template]:
        return [*self._words, *(template for _, template in self._templates)]

    def _checked_outputs(self, outputs: Any) -> dict[str, Callable[[Path], Any]]:
        """By name; none for Dakota's convention."""
        if isinstance(outputs, Mapping):
            self._names = checked_names(outputs)
            return {n: own if callable(own) else Pattern.of(n, own) for n, own in outputs.items()}
        if callable(outputs):
            self._reads_any = True
            return {SCORE: outputs}
        pair = isinstance(outputs, tuple | list) and len(outputs) == 2
        marked = pair and (outputs[0] in [*STREAMS] or re.search(r"[\\+*]", str(outputs[1])))
        if marked or (pair and self._templates and isinstance(outputs, tuple)):
            return {SCORE: Pattern.of(SCORE, outputs)}
        if self._templates:
            raise InputError(
                "With templates, outputs must say where each is found, as in "
                rf"{{'stress': ('part.dat', r'stress\s+(\S+)')}}; not {outputs!r:.80}."
            )
        self._names = None if outputs is None else checked_names(outputs)
        return {}

    def _check(self, inputs: Inputs, noisy: bool, gradient: bool) -> None:
        super()._check(inputs, noisy, gradient and bool(self._readers) and not self._reads_any)
        kind = (noisy, inputs.width, *((own.name, own.shape) for own in inputs.arguments))
        if kind in self._served:
            return
        x = inputs.from_normal(np.zeros((1, inputs.dimension)))
        named = {name: values[0] for name, values in inputs.by_name(x).items()}
        values = _values(
            [] if named else [inputs.values(x)[0]], named | {SEED: 1} if noisy else named
        )
        for text in self._texts:
            for name in sorted(text.names - values.keys()):
                known = ", ".join(map(repr, named or ["x"]))
                raise InputError(
                    f"{text.label} has the unknown name {name!r}. The inputs are {known:.300}."
                )
            try:
                text.rendered(values)
            except ArithmeticError as error:
                raise InputError(f"{text.label} fails at the usual inputs: {error!r}.") from None
        unused = [name for name in named if name not in self._used]
        if self._readers and "inputs" not in self._used and (unused or not self._used):
            log.warning("No template or argument takes the input %.200s.", ", ".join(unused) or "x")
        self._served.add(kind)

    def _identity(self) -> dict[str, str]:
        """The program's own place, and those of its arguments, may differ between machines."""
        words = [own.text for own in self._words[1:]]
        found = {f"template {file.name}": file.digest for file, _ in self._templates}
        found["arguments"] = shlex.join(
            os.path.basename(w) if os.path.isabs(w) else w for w in words
        )
        if digests := [(file.name, file.digest) for file in self._files]:
            found["files"] = hashlib.sha256(repr(sorted(digests)).encode()).hexdigest()[:16]
        return found

    def _run(
        self,
        positional: list[Any],
        keywords: dict[str, Any],
        seconds: float | None = None,
        gradient: bool = False,
    ) -> Ran:
        """One call, within so many `seconds`. It raises `Failed` as `call` does."""
        folder, kept = Path(tempfile.mkdtemp(prefix="distrare-call-")), False
        try:
            returned = self._made(folder, positional, seeded(keywords), seconds, gradient)
            outputs = returned[0] if gradient and isinstance(returned, tuple) else returned
            kept = self._keep == "all" or (self._keep == "failed" and _has_nan(outputs))
            return Ran(returned, str(folder) if kept else None)
        except Failed as failed:
            kept, ends = self._keep != "none", [tail(folder, file) for file in STREAMS.values()]
            where = f"Its folder is kept on {socket.gethostname()} as {folder}\n" * kept
            left = [word for word in self._left if not (folder / word).exists()]
            hints = [
                f"{word} is not in the call's folder. Give it among the files.\n" for word in left
            ]
            trace = "".join(dict.fromkeys([where, *hints, failed.trace, *ends]))
            error = f"{failed.error or failed.what}\n{trace}".strip()
            raise Failed(failed.what, trace, error, str(folder) if kept else None) from None
        finally:
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _made(
        self,
        folder: Path,
        positional: list[Any],
        keywords: dict[str, Any],
        seconds: float | None,
        gradient: bool,
    ) -> Any:
        values = _values(positional, keywords)
        try:
            command = [word.rendered(values) for word in self._words]
            for file, template in self._templates:
                file.write(folder, template.rendered(values).encode(errors="surrogateescape"))
        except ArithmeticError as error:
            raise Failed(f"met {error!r} in a template") from None
        for file in self._files:
            file.write(folder)
        command[0] = str(folder / command[0]) if self._own else command[0]
        if not self._readers:
            evaluation = dakota.Evaluation(_flat(positional, keywords), self._names, gradient)
            evaluation.write(folder)
            _execute(
                [*command, dakota.PARAMETERS, dakota.RESULTS], folder, seconds, dakota.VARIABLES
            )
            return evaluation.read(folder)
        _execute(command, folder, seconds, {})
        found = {
            name: own(folder) if isinstance(own, Pattern) else call(own, [folder], {}, "outputs")
            for name, own in self._readers.items()
        }
        return found if self._names else found[SCORE]


def _execute(
    command: list[str], folder: Path, seconds: float | None, variables: dict[str, str]
) -> None:
    """Its streams go to files, so that nothing that it leaves running can hold the call up."""
    tree, late = Tree(), threading.Event()
    with (
        (folder / STREAMS["stdout"]).open("wb") as out,
        (folder / STREAMS["stderr"]).open("wb") as err,
    ):
        try:
            own = variables | {"PWD": str(folder)}
            process = tree.start(command, own, cwd=folder, stdout=out, stderr=err)
        except OSError as error:
            raise _not_started(command[0], error) from None

    def overrun() -> None:
        late.set()
        tree.end()

    # A wait with a timeout would poll, and so add to each call.
    timer = threading.Timer(seconds, overrun) if seconds else None
    try:
        if timer:
            timer.start()
        status = process.wait()
    except BaseException:
        tree.end()
        process.wait()
        raise
    finally:
        if timer:
            timer.cancel()
            timer.join()
        tree.release()
    if late.is_set():
        raise Failed(f"took longer than its time_limit of {seconds:g} s")
    if status:
        raise Failed(f"ended with {ending(status)}" if status > 0 else f"ended ({ending(status)})")


def _not_started(program: str, error: OSError) -> InputError:
    """That is no failed call, whatever `on_error` says."""
    remedy = "Install it, give its full path, or give it among the files"
    if os.path.isfile(program):
        remedy = "Make it executable, and check its first line; or start it with its interpreter"
    return InputError(
        f"The program {program!r} cannot be started on {socket.gethostname()}: {error.strerror}. "
        f"{remedy}."
    )


def _values(positional: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """For templates. They are Python's own lists, since NumPy's print with gaps."""
    for x in positional:
        keywords = keywords | {"x": x} | _flat([x], {})
    values = {name: deck.printed(np.asarray(value).tolist()) for name, value in keywords.items()}
    return {"inputs": values} | values


def _flat(positional: list[Any], keywords: dict[str, Any]) -> dict[str, float]:
    """Each number, under the name that it has in a result."""
    found = {f"x{j}": own for x in positional for j, own in enumerate(np.ravel(x).tolist())}
    for name, value in keywords.items():
        for index, own in np.ndenumerate(value):
            found[f"{name}{list(index) if index else ''}"] = own.item()
    return found


def _has_nan(returned: Any) -> bool:
    outputs = returned.values() if isinstance(returned, Mapping) else [returned]
    try:
        return any(np.isnan(np.asarray(own, float)).any() for own in outputs)
    except (TypeError, ValueError):
        return False
