"""A node-breaker grid with the columns that pandapower's CGMES converter gives it."""

import pandapower as pp
import pytest

from twin.errors import InputError
from twin.scenario.study import Study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    net, path = pp.create_empty_network(), tmp_path_factory.mktemp("cgmes") / "grid.json"
    pp.create_buses(net, 4, 110.0, name=["North", "bay", "bay", "0"])
    net.bus["origin_id"] = ["_a81d", "_5c74", "_f96d", "_f70f"]
    net.bus["Busbar_name"] = [None, None, None, "South BB1"]
    pp.create_ext_grid(net, 0)
    pp.create_switches(net, [0, 2], [1, 3], "b")
    pp.create_line_from_parameters(net, 1, 2, 10.0, 0.1, 0.4, 10.0, 1.0)
    pp.create_load(net, 3, 20.0)
    pp.to_json(net, str(path))

    def study(at, **keys):
        power, sensor = {"network": str(path), **keys}, {"kind": "scada", "at": [at]}
        return Study({"history": "0s", "estimators": [], "power": power, "sensor": [sensor]})

    return study


@pytest.mark.parametrize(("name", "bus"), [("South BB1", 3), ("f96d", 2), ("_5c74", 1), ("0", 0)])
def test_a_sensor_finds_its_bus_by_name_or_mrid_and_a_number_is_an_id(study, name, bus):
    measured = study(name).wiring("power").measured
    assert {channel.split("/")[2] for channel in measured if "/bus/" in channel} == {str(bus)}


def test_a_name_that_cannot_serve_is_answered_with_the_ids(study):
    with pytest.raises(InputError, match='the buses 1, 2 are all named "bay"'):
        study("bay")
    with pytest.raises(InputError, match="takes the bus's id, which is 0"):
        study("North", pv={"North": 1.0})
