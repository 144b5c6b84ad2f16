"""The names that a pandapower file has for its buses, whose ids are their indices."""

from typing import Any

from twin.errors import InputError

COLUMNS = ("name", "origin_id", "Busbar_name")  # the last two come from a CGMES model
SHOWN = 8


def named_bus(net: Any, name: str) -> str | None:
    """The id of the bus with this name or mRID. A number is never a name, as it could be an id."""
    for column in () if name.isdecimal() else net.bus.columns.intersection(COLUMNS, sort=False):
        texts = net.bus[column].dropna().astype(str).str.strip()
        # RDF puts an underscore before each mRID.
        is_named = (texts == name) | (column == "origin_id") & (texts == f"_{name}")
        ids = [str(index) for index in texts.index[is_named]]
        if len(ids) > 1:
            listed = ", ".join(ids[:SHOWN]) + ", ..." * (len(ids) > SHOWN)
            raise InputError(f'the buses {listed} are all named "{name}"; give one of these ids')
        if ids:
            return ids[0]
    return None
