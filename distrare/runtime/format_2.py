"""Reading format 2, some of whose records have since gained, lost or renamed their fields."""

from collections.abc import Callable
from typing import Any

from distrare.diagnostics.codes import diagnostic
from distrare.runtime.tags import class_of

Fields = dict[str, Any]


def upgraded(tag: str, fields: Fields) -> Any:
    """What stands today for a record of format 2."""
    return _RECORDS.get(tag, changed(tag))(fields)


def changed(
    tag: str, change: Callable[[Fields], None] | None = None, /, **names: str | None
) -> Any:
    """A class that has this tag now. `names` gives fields their present names; None drops one."""

    def build(old: Fields) -> Any:
        fields = renamed(old, names)
        if change:
            change(fields)
        return class_of(tag)(**fields)

    return build


def renamed(fields: Fields, names: dict[str, str | None]) -> Fields:
    return {new: value for name, value in fields.items() if (new := names.get(name, name))}


def _checkpoint(fields: Fields) -> None:
    """Calls that no state held were kept by block."""
    fields["paid"] = [call for calls in fields.get("paid", {}).values() for call in calls]


def _witness(fields: Fields) -> None:
    """The margins' scales were kept by number, in the place of a system's parameters."""
    if (at := fields.get("at")) and [*at] == [str(k) for k in range(len(at))]:
        fields.update(at=None, scales=[*at.values()])


def _auto(fields: Fields) -> None:
    phases = {None: "choosing", "cross-entropy": "sampling", "splitting": "splitting"}
    fields["phase"] = phases[fields.pop("choice")]


def _reference(fields: Fields) -> None:
    if (room := fields.pop("cut_short", None)) is not None:
        fields.update(caveats=(*fields["caveats"], diagnostic("unexplored")), room=room)


def _mean(fields: Fields) -> None:
    """Only the search for its sizes goes on, which a gradient's state may hold."""
    for name in fields.keys() - {"sizes", "ceiling", "raised", "endless", "names"}:
        del fields[name]


def _outputs(fields: Fields) -> Any:
    """The parts are measured again."""
    return class_of("outputs")(fields["event"], fields["scales"] and {"": fields["scales"]})


def _surrogate(fields: Fields) -> None:
    learning, known = fields["until"] is not None, fields["training"]
    fields["phase"] = "learning" if learning else "auditing" if known else "starting"
    fields.update(until=fields["until"] or 0.0, training=known or class_of("knowledge")())


def _emulator(fields: Fields) -> None:
    """A cliff was the last of the margins, and the only one that tried no warps."""
    if not fields["margins"][-1].logs:
        *fields["margins"], fields["region"] = fields["margins"]


def _surrogate_design(fields: Fields) -> None:
    fields["phase"] = "auditing" if fields.pop("settled") else "searching"


def _attempt(build: Callable[[Fields], Any]) -> Callable[[Fields], Any]:
    """A surrogate's state held that of the sampling which it gives way to."""

    def wrapped(fields: Fields) -> Any:
        then, begun = fields.pop("sampling"), fields.get("knowledge") or fields.get("measures")
        phase = "too small" if not begun else "then" if then and fields["misfit"] else "first"
        return class_of("fallback")(build(fields), then, phase)

    return wrapped


def _gone(fields: Fields) -> None:
    """For a record that nothing needs any more, or whose method starts again."""


_RECORDS: dict[str, Callable[[Fields], Any]] = {
    "checkpoint": changed("checkpoint", _checkpoint),
    "witness": changed("witness", _witness),
    "plan": changed("plan", least=None),
    "mixture": changed("mixture", wary=None),
    "widening": changed("widening", sweeps=None, arrived=None),
    "failing": _gone,
    "auto": changed("auto", _auto, failing=None),
    "cross-entropy": changed("cross-entropy", failing=None),
    "monte-carlo": changed("monte-carlo", failing=None, count="size"),
    "splitting": changed("splitting", failing=None, taught="hints"),
    "replication": changed("replication", batches="blocks"),
    "outputs": _outputs,
    "mean": changed("mean", _mean),
    "emulated mean": _gone,
    "path mean": changed("path mean", sums=None),
    "path-populations": changed("path-populations", means="sums"),
    "reference": changed("reference", _reference, doubts="caveats"),
    "emulator": changed("emulator", _emulator),
    "lesson": changed("lesson", doubt="misclassified", vague="mispredicted"),
    "knowledge": changed("knowledge", lesson="fit"),
    "audit": changed("audit", lesson="fit"),
    "local": changed("local", knowledge="training"),
    "surrogate": _attempt(changed("surrogate", _surrogate, failing=None, knowledge="training")),
    "attempt": _attempt(changed("attempt")),
    "surrogate-design": _attempt(changed("surrogate-design", _surrogate_design)),
}
