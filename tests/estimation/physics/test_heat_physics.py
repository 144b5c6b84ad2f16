"""The heat network's implicit equations against differences, closed forms and the simulator."""

from dataclasses import replace

import numpy as np
import pytest

from tests.estimation.physics.equations import solved
from twin.cases.heat import heat_case
from twin.estimation.models.heat import HeatModel
from twin.estimation.physics.heat import HeatPhysics
from twin.networks.heat.simulation import HeatSimulation


def network_named(name):
    network = heat_case("heat8" if name == "heat8" else "barry-island")
    network = replace(network, flow_nodes=network.sources, varying=("t_source", "t_ground"))
    if name == "linked":
        links = np.isin(network.pipes, ["2", "4", "30"])
        return replace(network, length_m=network.length_m * ~links)
    return network


@pytest.fixture(scope="module", params=["heat8", "barry-island", "linked"])
def network(request):
    return network_named(request.param)


def inputs_of(physics, **changed):
    return np.concatenate(
        [
            np.broadcast_to(
                changed.get(group.kind.replace("-", "_"), group.nominal), group.size.shape
            )
            for group in physics.inputs
        ]
    )


@pytest.mark.parametrize("step_s", [0.0, 5.0, 300.0, np.inf])
def test_slopes_agree_with_differences_at_any_flows(network, step_s):
    physics, random = HeatPhysics(HeatModel(network)), np.random.default_rng(1)
    unknowns = physics.start(inputs_of(physics))
    scale = np.concatenate([physics.scale, physics.scale[physics.memory], inputs_of(physics) + 0.1])
    point = np.concatenate([unknowns, unknowns[physics.memory], inputs_of(physics)])
    point += 0.05 * scale * random.normal(size=len(point))  # which reverses many flows
    cuts = np.cumsum([len(unknowns), len(physics.memory)])
    slopes = physics.slopes(*np.split(point, cuts), step_s)
    for way in 1e-7 * scale * random.normal(size=(4, len(point))):
        up, down = (physics.evaluate(*np.split(point + d, cuts), step_s) for d in (way, -way))
        assert (
            np.abs((up - down) / 2 - slopes @ way) <= 1e-4 * abs(slopes) @ abs(way) + 1e-11
        ).all()


@pytest.mark.parametrize("level", [1.0, 0.1, 0.0])
@pytest.mark.parametrize("lost", [(), (0,), (-1,), (0, 1, 2)])
def test_the_steady_state_is_the_simulators_whichever_sources_are_lost(network, level, lost):
    after = network
    for source in np.take(network.sources, lost, mode="wrap") if lost else ():
        after = after.without_source(source)
    truth = HeatSimulation(after, level * network.load_mw).values()
    # Only an announcement tells which source was the last, whose pumps go on.
    for known in (network, after) if after.heated else (after,):
        physics = HeatPhysics(HeatModel(known))
        inputs = inputs_of(physics, load=level * network.load_mw, heat_source=after.share > 0)
        assert solved(physics, inputs)[1] == pytest.approx(truth, abs=0.02 if level == 1 else 0.3)


def test_a_front_and_a_load_step_are_followed_far_better_than_by_upwind_cells():
    network = network_named("heat8")
    model, simulation = HeatModel(network), HeatSimulation(network, network.load_mw)
    physics, rows = HeatPhysics(model), np.arange(2 * len(network.nodes))
    unknowns = solved(physics, inputs_of(physics))[0]
    state, errors = model.steady(model.nominal_drivers)[0][:, None], []
    for step in range(1, 31):
        for minute in range(5 * step - 4, 5 * step + 1):
            supply_c = 100 + 5 * np.clip(minute / 15, 0, 1)
            load_mw = network.load_mw * np.where(np.arange(7) == 2, 1 + 0.5 * (minute > 60), 1)
            simulation.step(60.0, load_mw, varying_c=np.array([supply_c, 10.0]))
        inputs = inputs_of(physics, load=load_mw, supply_temperature=supply_c)
        unknowns, values = solved(physics, inputs, unknowns, 300.0)
        state = model.advance(state, np.r_[load_mw, supply_c, 10.0][:, None], 300.0)
        errors.append([values[rows], model.observe(state, rows)[:, 0]] - simulation.values()[rows])
    ours, upwind = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert ours < 0.06
    assert ours < upwind / 5


def test_still_water_cools_with_its_time_constant_and_the_factors_scale_it():
    network = network_named("heat8")
    physics = HeatPhysics(HeatModel(network))
    unknowns, _ = solved(physics, inputs_of(physics))
    still = inputs_of(physics, load=0.0, heat_loss=3.0, heat_capacity=1.5)
    unknowns, first = solved(physics, still, unknowns, 1.0)
    _, later = solved(physics, still, unknowns, 36000.0)
    row = physics.channels.index("heat/node/4/t_supply")  # at the end of the fourth pipe
    per_s = 2 * (network.loss_kg_s / (network.water_kg + network.wall_kg))[3]
    assert later[row] - 10 == pytest.approx((first[row] - 10) * np.exp(-per_s * 36000), rel=1e-6)


def test_wild_arguments_give_finite_numbers(network):
    physics, random = HeatPhysics(HeatModel(network)), np.random.default_rng(2)
    sizes = len(physics.scale), len(physics.memory), len(inputs_of(physics))
    for size in (0.0, 1.0, 1e9):
        point = [size * random.normal(size=count) for count in sizes]
        for step_s in (0.0, 60.0, np.inf):
            assert np.isfinite(physics.evaluate(*point, step_s)).all()
            assert np.isfinite(physics.slopes(*point, step_s).data).all()


def test_newtons_method_converges_as_flows_stop_and_start(network):
    physics, random = HeatPhysics(HeatModel(network)), np.random.default_rng(3)
    unknowns = solved(physics, inputs_of(physics))[0]
    for step in range(10):
        is_on = random.random(len(network.loads)) < step % 5 / 4
        load_mw = network.load_mw * random.uniform(0, 2, len(is_on)) * is_on
        unknowns, values = solved(physics, inputs_of(physics, load=load_mw), unknowns, 300.0)
        served = [physics.channels.index(f"heat/node/{node}/load") for node in network.loads]
        assert values[served] == pytest.approx(load_mw, abs=1e-6)
