"""A gas network's implicit equations against differences, a closed form and the plant."""

import numpy as np
import pytest

from tests.estimation.physics.equations import built, check_slopes, inputs_with, solved, true_values

SENSORS = [{"kind": "pressure"}, {"kind": "flow", "pipes": "all"}]
FIELD = {"compressibility": True, "outlet_control": True}


def keys_of(gas, *events):
    window = {"start": "10min", "known": True}
    return {"gas": gas, "sensor": SENSORS, "event": [window | each for each in events]}


def rows(physics, *endings):
    return [name.endswith(endings) for name in physics.channels]


@pytest.fixture(scope="module")
def pipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipe")
    (folder / "n.csv").write_text("id,kind,load_kg_s,pressure_bar\nS,source,,50\nA,sink,20,\n")
    (folder / "p.csv").write_text("id,from,to,length_km,diameter_m,friction\n1,S,A,40,0.5,0.01\n")
    return {"network": str(folder / "n.csv"), "pipes": str(folder / "p.csv")}


@pytest.fixture(scope="module", params=[{}, FIELD], ids=["ideal", "real"])
def gaslib(request):
    trip = {"kind": "compressor-trip", "channels": "gas/compressor/14-37"}
    leak = {"kind": "gas-leak", "channels": "gas/node/24", "size": 5.0}
    return built(
        keys_of({"network": "gaslib40", "cell_km": 1000} | request.param, trip, leak), "gas"
    )


UNANNOUNCED = {("compressor", "14-37"): -1, ("leak", "24"): 5.0}


@pytest.mark.parametrize("step_s", [1.0, 300.0, np.inf])
def test_slopes_agree_with_differences(gaslib, step_s):
    unaware, told = gaslib[1].values
    for physics, changes in (unaware, {}), (unaware, UNANNOUNCED), (told, {}):
        check_slopes(physics, inputs_with(physics, changes), step_s)


def test_the_steady_state_is_the_plant_s(gaslib):
    study, physics = gaslib[0], gaslib[1].values[0]
    ours = solved(physics, inputs_with(physics))[1]
    assert ours == pytest.approx(true_values(study, physics), abs=1e-4)


def test_a_trip_and_a_leak_are_the_same_announced_or_as_inputs_and_the_plant_ends_there(gaslib):
    study, (unaware, told) = gaslib[0], gaslib[1].values
    assert [each[:2] for each in told.inputs] == [each[:2] for each in unaware.inputs]
    ours = solved(unaware, inputs_with(unaware, UNANNOUNCED))[1]
    assert solved(told, inputs_with(told))[1] == pytest.approx(ours, abs=1e-4)
    plant = study.plant("gas", study.run_span._replace(end_s=5e5))
    for time_s in range(0, 400_000, 4000):
        true = dict(zip(plant.channels, plant.step(float(time_s), {}), strict=True))
    assert ours == pytest.approx([true[name] for name in unaware.channels], abs=0.02)


def test_a_pipe_meets_the_closed_form_at_any_load_source_pressure_friction_and_leak(pipe):
    physics = built(keys_of(pipe), "gas")[1].values[0]
    changes = {
        ("load", "A"): 30,
        ("leak", "A"): 10,
        ("source-pressure", "S"): 5,
        ("friction", "1"): 0.3,
    }
    values = dict(
        zip(physics.channels, solved(physics, inputs_with(physics, changes))[1], strict=True)
    )
    loss_pa2 = 1.3 * 0.01 * 40e3 * 350**2 * 60**2 / (0.5 * (np.pi * 0.5**2 / 4) ** 2)
    assert values["gas/node/A/pressure"] == pytest.approx(
        (55e5**2 - loss_pa2) ** 0.5 / 1e5, abs=0.01
    )
    assert (values["gas/node/S/supply"], values["gas/node/A/load"]) == pytest.approx((60, 50))


@pytest.mark.parametrize("announced", [False, True])
def test_the_wave_of_a_large_load_step_is_the_plant_s(pipe, announced):
    step = {"kind": "load-step", "channels": "gas/node/A", "size": "200%"}
    study, timeline = built(keys_of(pipe | {"step": "1min", "cell_km": 1}, step), "gas")
    plant, physics = study.plant("gas", study.run_span), timeline.values[0]
    unknowns, errors = solved(physics, inputs_with(physics))[0], []
    for time_s in np.arange(0.0, 3600.0, 60.0):
        physics = timeline.at(time_s * announced)
        changes = {("load", "A"): 40.0 * (time_s >= 600 and not announced)}
        unknowns, ours = solved(physics, inputs_with(physics, changes), unknowns, 60.0)
        true = dict(zip(plant.channels, plant.step(time_s, {}), strict=True))
        errors.append(ours - [true[name] for name in physics.channels])
    assert np.abs(errors)[:, rows(physics, "pressure")].max() < 0.05  # bar, of a fall by 10
    assert np.abs(errors)[:, rows(physics, "supply")].max() < 0.3  # kg/s, of a rise by 40


@pytest.mark.parametrize("size", [0.0, 1.0, 1e6])
def test_wild_arguments_give_finite_numbers(gaslib, size):
    physics, random = gaslib[1].values[0], np.random.default_rng(0)
    counts = len(physics.scale), len(physics.memory), len(inputs_with(physics))
    point = [size * random.normal(size=count) for count in counts]
    assert np.isfinite(physics.evaluate(*point, 300.0)).all()
    assert np.isfinite(physics.slopes(*point, 300.0).data).all()
