"""The public names, signatures and options, which no release may take away."""

import inspect
import json
from pathlib import Path

import distrare as dr
from distrare.cli import main
from distrare.diagnostics.codes import CODES
from distrare.results.tables import to_json
from distrare.verbs.options import Keywords
from distrare.verbs.submit import Handle, RunStatus
from tests.compatibility.calls import RUNS, VERBS


def signature(function):
    def bare(parameter):
        return parameter.replace(annotation=parameter.empty)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([bare(p) for p in parameters if not p.name.startswith("_")]))


def members(name, kind):
    fields = getattr(kind, "__dataclass_fields__", {})
    inherited = {*dir(str)} if issubclass(kind, str) else {*dir(Exception)}
    for member in sorted({*dir(kind), *fields} - inherited):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def flags(command):
    return [flag for option in command.params for flag in (*option.opts, *option.secondary_opts)]


def surface():
    for prefix, module in (("dr", dr), ("dr.problems", dr.problems)):
        for name in sorted(set(module.__all__) - {"problems"}):
            value, name = getattr(module, name), f"{prefix}.{name}"
            is_class = inspect.isclass(value)
            made_by_us = is_class and issubclass(value, dr.Result | dr.Status | Exception)
            yield name + (
                "" if made_by_us or getattr(value, "_is_protocol", 0) else signature(value)
            )
            if is_class:
                yield from members(name, value)
    yield from (*members("Handle", Handle), *members("RunStatus", RunStatus))
    yield from (f"every verb: {keyword}=" for keyword in Keywords.__annotations__)
    for name, command in sorted(main.commands.items()):
        yield from (f"distrare {name} {flag}" for flag in flags(command))
    yield from (f"distrare {flag}" for flag in flags(main))
    yield from (f"status: {status}" for status in dr.Status)
    yield from (f"code: {code}" for code in sorted(CODES))
    for run in (RUNS / "format-1" / verb for verb in VERBS):
        keys = json.loads(to_json(dr.load(run / "finished")))
        yield f"JSON of {run.name}: {', '.join(keys)}"


def test_the_public_surface_is_the_one_that_was_promised():
    promised = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert list(surface()) == promised
