"""How a result pickles: under its public name, as one versioned record."""

from typing import Any

from ilq._errors import InputError

# Format 1 named private modules, and _format1.py reads it.
FORMAT = 2


class Stored:
    """A public, frozen dataclass."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("ilq."):
            cls.__module__ = "ilq"

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT} | vars(self)

    def __setstate__(self, record: dict[str, Any]) -> None:
        self.__dict__.update(readable(record))


def readable(record: dict[str, Any]) -> dict[str, Any]:
    """A record without its version, which must not be a later one."""
    if (version := record.get("format", 1)) > FORMAT:
        raise InputError(f"This pickle has format {version}, but this ilq reads up to {FORMAT}; upgrade ilq.")
    return {name: value for name, value in record.items() if name != "format"}
