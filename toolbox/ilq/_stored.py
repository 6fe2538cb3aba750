"""How a result pickles: under its public name, as one versioned record."""

from dataclasses import fields
from typing import Any

from ilq._errors import InputError

# Format 1 named private modules, and _format1.py reads it.
FORMAT = 2


class Stored:
    """A public, frozen dataclass. What it computes on demand is left out of its record."""

    def __init_subclass__(cls) -> None:
        cls.__module__ = "ilq"

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT} | {item.name: getattr(self, item.name) for item in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, record: dict[str, Any]) -> None:
        self.__dict__.update(readable(record))


def readable(record: dict[str, Any]) -> dict[str, Any]:
    """A record without its version, which must not be a later one."""
    if (version := record.get("format", 1)) > FORMAT:
        raise InputError(f"This pickle has format {version}, but this ilq reads up to {FORMAT}; upgrade ilq.")
    return {name: value for name, value in record.items() if name != "format"}
