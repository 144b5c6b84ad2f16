"""The scenario file: how a utility's recording is read."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from twin.scenario.schema.fields import Table, Texts

Marks = Annotated[
    list[str | float],
    BeforeValidator(
        lambda value: value if isinstance(value, list) else [value],
        json_schema_input_type=list[str | float] | str | float,
    ),
]


class Recording(Table):
    tags: str | None = None
    """The tag map: a table with the columns ``tag``, ``channel`` and ``unit``."""
    time: Texts | None = None
    """The column of times, or those of date and time."""
    timezone: str | None = None
    """The clock of stamps without an offset, such as ``"Europe/Berlin"`` or ``"UTC+10"``."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Marks = Field(default_factory=list)
    """Further marks that stand for no value."""
