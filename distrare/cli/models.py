"""Finding the model that the command line names."""

import importlib.util
import os
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import distrare
from distrare.errors import InputError

_loaded: dict[str, dict[str, Any]] = {}  # so that a model's file is not run again for a function


def load_model(text: str, file_format: str | None, problem: str | None, columns: str | None) -> Any:
    """The model in ``file.py``, ``file.py:name``, ``package.module:name`` or an instance file."""
    source, colon, name = text.rpartition(":")
    if Path(text).is_file() or not (colon and name.isidentifier()):
        source, name = text, "model"
        if not text.endswith(".py"):
            return distrare.read(text, format=file_format, problem=problem, columns=columns)
    if file_format or problem or columns:
        raise InputError(f"--format, --problem and --columns are for instance files, not {source}.")
    namespace = _loaded[source] = _namespace(source)
    if name not in namespace:
        kinds = distrare.Model, distrare.Process, distrare.Simulator
        models = [key for key, value in namespace.items() if isinstance(value, kinds)]
        hint = f"Name one of its models, as in {source}:{models[0]}." if models else "Define it."
        raise InputError(f"{source} has no {name!r}. {hint}")
    return namespace[name]


def load_function(text: str, model: str) -> Any:
    """A name in the same file or module as the model, or ``file.py:name``."""
    source, _, name = text.rpartition(":")
    source = source or (model if Path(model).is_file() else model.rpartition(":")[0])
    found = _loaded[source] if source in _loaded else _namespace(source)
    if name not in found:
        raise InputError(f"{source} has no {name!r} to average. Define it, or give file.py:name.")
    return found[name]


def _namespace(source: str) -> dict[str, Any]:
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"There is no file {source}.")
    # As when Python runs a script or a module, its neighbours can be imported.
    sys.path.insert(0, str(Path(source).resolve().parent) if is_file else os.getcwd())
    try:
        return vars(_imported(Path(source)) if is_file else importlib.import_module(source))
    except InputError:
        raise
    except Exception as error:
        own = Path(source).name if is_file else source.rpartition(".")[2] + ".py"
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == own]
        where = f", line {lines[-1]}" if lines else ""
        cause = "".join(traceback.format_exception_only(error)).strip()
        raise InputError(f"Cannot load {source}{where}: {cause}") from None


def _imported(path: Path) -> ModuleType:
    """A file as the module that ``import`` would make of it, which Numba's cache must find."""
    import cloudpickle

    name = path.stem.replace(".", "_")
    if name in sys.modules or name in sys.stdlib_module_names:
        name += "_as_model"
    spec = importlib.util.spec_from_file_location(name, path.resolve())
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # no other process should run the file again
    return module
