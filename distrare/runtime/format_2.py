"""Reading format 2, some of whose records have since gained, lost or renamed their fields."""

from collections.abc import Callable
from typing import Any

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


_RECORDS: dict[str, Callable[[Fields], Any]] = {
    "checkpoint": changed("checkpoint", _checkpoint),
    "plan": changed("plan", least=None),
    "mixture": changed("mixture", wary=None),
}
