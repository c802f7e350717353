"""Options from a TOML file and from OGAM_* variables.

A command's flags are the only list of options: a key or a variable is checked by its flag's own type and
becomes that flag's default. So flags override variables, which override the file.
"""

import difflib
import logging
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from ogam_core.errors import InputError, unknown

PREFIX = "OGAM_"
KAFKA_PREFIX = "OGAM_KAFKA_"
# These commands can share one file: each takes its own keys and leaves the others'.
CONFIGURED = ("run", "scheduler", "worker")

log = logging.getLogger("ogam.config")


def kafka_settings(path: Path | None) -> dict[str, str]:
    """librdkafka's settings: the file's [kafka] table, then OGAM_KAFKA_SASL_PASSWORD and the like."""
    table = _read(path).get("kafka", {})
    if not isinstance(table, dict):
        raise InputError(f"In {path}, `kafka` must be a table of librdkafka settings, headed [kafka].")
    settings = _dotted(table)
    for variable, value in os.environ.items():
        if variable.startswith(KAFKA_PREFIX) and value:
            settings[variable.removeprefix(KAFKA_PREFIX).lower().replace("_", ".")] = value
    return settings


def _read(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the config file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The config file {path} is not valid TOML: {error}.") from None


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """TOML reads `sasl.username = ...` as a table within a table; librdkafka wants the dotted name."""
    settings = {}
    for key, value in table.items():
        if isinstance(value, dict):
            settings.update(_dotted(value, f"{prefix}{key}."))
        else:
            settings[prefix + key] = ",".join(map(_text, value)) if isinstance(value, list) else _text(value)
    return settings


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _set_defaults(context: typer.Context, path: Path | None) -> Path | None:
    commands = context.find_root().command.commands  # type: ignore[attr-defined]
    known = {flag.name for name in CONFIGURED for flag in commands[name].params} - {"config"}
    document = {key.replace("-", "_"): value for key, value in _read(path).items() if key != "kafka"}
    for key in document.keys() - known:
        raise InputError(f"In {path}: {unknown('option', key, [*sorted(known), 'kafka'])}")
    _warn_of_misspelt_variables(known | {"config"})

    context.default_map = {}
    for flag in context.command.params:
        key = str(flag.name)
        variable = PREFIX + key.upper()
        if key in document:
            context.default_map[key] = _checked(context, flag, document[key], f"`{key}` in {path}")
        if (text := os.environ.get(variable)) and not flag.envvar:
            context.default_map[key] = _checked(
                context, flag, text.split(",") if flag.multiple else text, variable
            )
    return path


def _checked(context: typer.Context, flag: Any, value: Any, origin: str) -> Any:
    """The value as it would be typed after the flag, so that 2.5 is not taken for a whole number."""
    several = flag.multiple or flag.nargs == -1
    values = value if several and isinstance(value, list) else [value]
    if any(isinstance(each, list | dict) for each in values):
        raise InputError(f"{origin} must be a single value.")
    typed = [*map(_text, values)] if several else _text(value)
    try:
        flag.process_value(context, typed)
    except typer.BadParameter as error:
        raise InputError(f"{origin} cannot be used: {error.message}") from None
    return typed


def _warn_of_misspelt_variables(keys: Collection[str]) -> None:
    # Not an error: Kubernetes and people's own scripts also set variables that begin with OGAM_.
    for variable in os.environ:
        key = variable.removeprefix(PREFIX).lower()
        stray = variable.startswith(PREFIX) and key not in keys
        if stray and (nearest := difflib.get_close_matches(key, keys, n=1, cutoff=0.8)):
            log.warning(
                "%s is not an option, and is ignored. Did you mean %s?", variable, PREFIX + nearest[0].upper()
            )


# For the commands that read only the Kafka settings of the file.
KafkaConfig = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        envvar="OGAM_CONFIG",
        show_envvar=False,
        help="Take librdkafka settings from this file, as `ogam run` does.",
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        envvar="OGAM_CONFIG",
        show_envvar=False,
        is_eager=True,
        callback=_set_defaults,
        help="Read options from this file. Flags override OGAM_* variables, which override the file.",
    ),
]
