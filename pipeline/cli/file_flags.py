"""The flags that every command which reads files shares. They are the fields of FileOptions."""

from typing import Annotated, Any

import typer

from ..sources.files.options import HELP


def _flag(field: str, metavar: str | None = None) -> Any:
    name = "--" + field.replace("_", "-")
    return typer.Option(name, metavar=metavar, help=HELP[field], rich_help_panel="Files", show_default=False)


Format = Annotated[str | None, _flag("format", "NAME")]
Encoding = Annotated[str | None, _flag("encoding", "NAME")]
Delimiter = Annotated[str | None, _flag("delimiter", "CHARACTER")]
Decimal = Annotated[str | None, _flag("decimal", "MARK")]
DateOrder = Annotated[str | None, _flag("date_order", "ORDER")]
Na = Annotated[list[str] | None, _flag("na", "TEXT")]
Quoting = Annotated[str | None, _flag("quoting", "RULE")]
Copies = Annotated[bool, _flag("copies")]
Replaced = Annotated[bool, _flag("replaced")]
