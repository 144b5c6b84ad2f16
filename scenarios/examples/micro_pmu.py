"""Three real micro-PMUs at 120 frames a second, replayed from their files as they are.

Run it with ``python -m twin.scenarios.micro_pmu [DATA] [--out FOLDER]``. DATA is a folder with
the ``*_raw_data.csv`` files of one event of LBNL's PMU event library, or one that has them in
``power/micro-pmu``. By default it is ``TWIN_REFERENCE_DATA``.

No network is published, so each PMU gets a bus of its own, with a load and a line from an unknown
supply. The estimators get the first phase's phasors. The powers in the files are held out, which
checks the units and the signs.
"""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import twin

STATIONS = {"B90": (0.48, 100), "FG": (0.208, 0.5), "FL": (0.208, 10)}  # kV, and the usual kW
# The files state their units. Their powers are of one phase, and the bus's are of three.
TAGS = """\
tag,channel,unit,scale,sigma
L1-Mag,power/bus/PMU/v_mag,V L-N,,0.05%
L1-Ang,power/bus/PMU/v_angle,,,0.01
C1-Mag,power/load/Building/i_mag,,,0.5%
C1-Ang,power/load/Building/i_angle,,,
Active-Power-1,power/load/Building/p,,3,0.5%
Reactive-Power-1,power/load/Building/q,,3,0.5%
"""
SCENARIO = """\
history = "0s"
estimators = ["robust-wls"]

[power]
network = "{station}.json"

[recording]
tags = "tags.csv"

[estimation]
common_angle = true
"""


def write_study(folder: Path, station: str) -> Path:
    kv, kw = STATIONS[station]
    net = pp.create_empty_network(sn_mva=kw / 1000)
    supply, bus = pp.create_bus(net, kv, name="Supply"), pp.create_bus(net, kv, name="PMU")
    pp.create_ext_grid(net, supply)
    pp.create_line_from_parameters(net, supply, bus, 0.01, 0.2, 0.1, 0.0, 1.0)
    pp.create_load(net, bus, kw / 1000, kw / 2000, name="Building")
    pp.to_json(net, str(folder / f"{station}.json"))
    (folder / "tags.csv").write_text(TAGS)
    (study := folder / f"{station}.toml").write_text(SCENARIO.format(station=station))
    return study


def main(data: Path, folder: Path, stations: Sequence[str] = tuple(STATIONS)) -> pd.DataFrame:
    """The frames used, the lowest voltage, and the RMSE of the powers in % of the apparent one."""
    rows = {}
    for station in stations:
        results = twin.replay(
            write_study(folder, station),
            data / f"{station}_raw_data.csv",
            hold_out=["*/p", "*/q"],
            out=folder / station,
            overwrite=True,
        )
        pairs = results.held_out.pivot(index="time", columns="channel")
        missed = (pairs["estimate"] - pairs["reading"]).pow(2).mean().pow(0.5).to_numpy()
        p, q = 100 * missed / np.hypot(*pairs["reading"].mean())
        voltage = results.estimates.query("channel == 'power/bus/1/v_mag'")["value"]
        rows[station] = {"frames": len(pairs), "lowest pu": voltage.min(), "P, %": p, "Q, %": q}
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(4).to_string())
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("TWIN_REFERENCE_DATA"))
    parser.add_argument("--out", type=Path, help="keep the studies' files and their reports here")
    arguments = parser.parse_args()
    if not arguments.data:
        parser.error("give the folder of the PMUs' files, or set TWIN_REFERENCE_DATA")
    below = arguments.data / "power" / "micro-pmu"
    with tempfile.TemporaryDirectory() as scratch:
        (kept_in := arguments.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        try:
            main(below if below.is_dir() else arguments.data, kept_in)
        except twin.InputError as error:
            parser.exit(2, f"{error}\n")
