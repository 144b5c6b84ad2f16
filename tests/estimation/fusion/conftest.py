import pandapower as pp
import pytest

from tests.networks.awkward_grids import ring


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """The keys of a ring with a generator at bus 3, and a feeder 4-5 behind a transformer 2-4."""
    net, path = ring(), tmp_path_factory.mktemp("town") / "net.json"
    pp.create_gen(net, 3, 20, 1.03)
    low, far = pp.create_buses(net, 2, 20)
    pp.create_transformer(net, 2, low, "25 MVA 110/20 kV")
    pp.create_line(net, low, far, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, far, 6, 2)
    pp.to_json(net, str(path))
    power, sensor = {"network": path, "step": "5min"}, {"kind": "pmu", "sigma": 0.002}
    return {"duration": "70min", "power": power, "sensor": [sensor]}
