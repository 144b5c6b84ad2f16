"""The equations of each part of a set-up, through its announced events."""

from twin.channels import is_angle, network_of, order_of
from twin.estimation.models.base import NetworkModel
from twin.estimation.models.gas import GasModel
from twin.estimation.models.heat import HeatModel
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Physics
from twin.estimation.physics.connections import Connections
from twin.estimation.physics.fundamental import FundamentalPhysics
from twin.estimation.physics.gas import GasPhysics
from twin.estimation.physics.harmonic import HarmonicPhysics
from twin.estimation.physics.heat import HeatPhysics
from twin.estimation.protocol import Setup
from twin.timeline import Timeline


def physics_of(setup: Setup, part: str) -> Timeline[Physics]:
    network, models = network_of(part), setup.networks[part].models
    nominal = setup.networks[network].model
    coupled = list(dict.fromkeys(each.at for each in setup.transfers if each.network == network))

    def built(model: NetworkModel) -> Physics:
        if isinstance(model, PowerModel) and isinstance(nominal, PowerModel):
            kind = FundamentalPhysics if order_of(model.channels[0]) == 1 else HarmonicPhysics
            return kind(model, nominal, Connections(nominal, coupled), _reads_phasors(setup))
        if isinstance(model, GasModel) and isinstance(nominal, GasModel):
            return GasPhysics(model, nominal, coupled)
        assert isinstance(model, HeatModel)
        return HeatPhysics(model)

    return Timeline(tuple(map(built, models.values)), models.times_s)


def _reads_phasors(setup: Setup) -> bool:
    """Only then is there a clock for the angles to refer to."""
    view = setup.networks["power"]
    measured = (view.model.channels[row] for row in view.measured)
    return any(is_angle(name) or name.endswith(("_re", "_im")) for name in measured)
