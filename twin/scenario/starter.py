"""What ``twin init`` and ``twin schema`` write."""

import json
import re
from pathlib import Path
from typing import Any

from twin.errors import InputError

SCHEMA_FILE = "twin.schema.json"
STARTER = f"""\
#:schema ./{SCHEMA_FILE}
# `twin list` names every network, estimator, sensor and fault. `twin check` finds mistakes.

duration = "6h"
history = "8h"  # the time before, on which the estimators are tuned
seed = 1        # fixes every load, noise and fault
estimators = ["wls", "kf", "robust-kf"]  # or your own, as "module:Class"

[gas]  # [power] and [heat] may stand beside it, or alone
network = "gas5"  # built in, or a file
step = "1min"     # of the simulated truth

[[sensor]]
kind = "pressure"
at = "all"  # or a list of nodes
period = "5min"
sigma = "0.2%"  # of the reading; a plain number is in bar

[[sensor]]
kind = "flow"
at = "all"
period = "5min"
sigma = "2%"

[[fault]]  # now and then, a pressure reading is far off
kind = "outlier"
channels = "gas/node/*/pressure"
start = "2h"
end = "4h"
"""


def scenario_path(name: str) -> Path:
    if not Path(name).name.strip(". "):
        raise InputError(f'"{name}": is no name for a scenario; try `twin init study`')
    return Path(name if name.lower().endswith(".toml") else f"{name}.toml").expanduser()


def write_starter(name: str, text: str = STARTER) -> Path:
    """A new scenario file, and beside it the schema unless there is one."""
    write_new(path := scenario_path(name), text)
    if not (schema := path.with_name(SCHEMA_FILE)).exists():
        write_new(schema, schema_text())
    return path


def write_new(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError as error:
        raise InputError(f"{error.filename}: exists already; choose another name") from None
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None


def schema_text() -> str:
    """A JSON Schema of the scenario file as it is written, before ``extends`` is resolved."""
    from twin.estimation.recipes import RECIPES
    from twin.scenario.schema.top import Scenario

    schema = Scenario.model_json_schema(by_alias=True)
    keys, use = schema["properties"], {"use": {"type": "string"}}
    keys["extends"] = {
        "type": "string",
        "description": "A built-in scenario or a file to build on.",
    }
    keys["estimators"]["items"] = {"anyOf": [{"enum": list(RECIPES)}, {"type": "string"}]}
    keys["estimator"]["properties"] = {
        name: {
            "description": recipe.summary,
            "type": "object",
            "properties": use | recipe.options.model_json_schema().get("properties", {}),
        }
        for name, recipe in RECIPES.items()
    }
    _loosen(schema, schema["$defs"])
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **_tidied(schema)}
    return json.dumps(schema, indent=1) + "\n"


def _loosen(table: dict[str, Any], tables: dict[str, Any]) -> None:
    """A table outside a list may inherit any key, and ``false`` removes one that it inherits."""
    table.pop("required", None)
    for key, value in table.get("properties", {}).items():
        for choice in (value, *value.get("anyOf", ())):
            if "$ref" in choice:
                _loosen(tables[choice["$ref"].rpartition("/")[2]], tables)
        if {"const": False} not in value.get("anyOf", ()):
            notes = {note: value.pop(note) for note in ("description", "default") if note in value}
            table["properties"][key] = {"anyOf": [value, {"const": False}], **notes}


def _tidied(node: Any) -> Any:
    """Without the defaults that a file would spell otherwise, such as a time in seconds."""
    if isinstance(node, list):
        return [_tidied(each) for each in node]
    if not isinstance(node, dict):
        return node
    node = {key: _tidied(each) for key, each in node.items()}
    if isinstance(node.get("description"), str):
        node["description"] = re.sub("``", "`", " ".join(node["description"].split()))
    is_number = re.search('"(number|integer)"', json.dumps(node))
    if node.get("default", "") is None or (type(node.get("default")) is float and not is_number):
        del node["default"]
    return node
