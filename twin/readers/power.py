"""Users' grids: pandapower's JSON."""

import warnings
from pathlib import Path
from typing import Any

from twin.errors import InputError
from twin.readers.files import read_text


def read_power_network(path: Path) -> Any:
    import pandapower

    if path.suffix.lower() != ".json":
        raise InputError(
            f"{path.name}: is not a pandapower .json file; save it with pandapower.to_json"
        )
    text = read_text(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises many kinds for a file it cannot read
        raise InputError(f"{path.name}: pandapower cannot read it: {error}") from None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"{path.name}: is JSON, but not a pandapower network")
    return net
