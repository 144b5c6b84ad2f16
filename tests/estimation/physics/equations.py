"""Solving a network's implicit equations, and checking their slopes."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from twin.estimation.physics.choice import physics_of
from twin.pipeline.history import prepare
from twin.scenario.study import Study


def built(keys, part):
    """A study whose loads stand still, and the equations of one of its parts over time."""
    network = part.partition("@")[0]
    keys = keys | {network: {"step": "5min", "profile": "constant", "spread": 0} | keys[network]}
    study = Study({"duration": "1h", "history": "0s", "estimators": []} | keys)
    return study, physics_of(prepare(study)[0], part)


def true_values(study, physics, time_s=0.0):
    plant = study.plant(physics.channels[0].partition("/")[0], study.run_span)
    values = dict(zip(plant.channels, plant.step(time_s, {}), strict=True))
    return np.array([values[name] for name in physics.channels])


def inputs_with(physics, changes=()):
    """The nominal inputs, plus amounts by (kind, element). An element may be given by its end."""
    listed = [(group.kind, element) for group in physics.inputs for element in group.elements]
    inputs = np.concatenate([group.nominal for group in physics.inputs])
    for (kind, ending), amount in dict(changes).items():
        (at,) = (
            n for n, each in enumerate(listed) if each[0] == kind and each[1].endswith(f"/{ending}")
        )
        inputs[at] += amount
    return inputs


def solved(physics, inputs, last=None, step_s=np.inf):
    """The unknowns and the channels, by Newton's method."""
    unknowns = physics.start(inputs) if last is None else last
    before, count = unknowns[physics.memory], len(unknowns)
    for _ in range(25):
        values = physics.evaluate(unknowns, before, inputs, step_s)
        slopes = physics.slopes(unknowns, before, inputs, step_s).tocsc()[:count, :count]
        change = splu(slopes).solve(-values[:count])
        if np.abs(change / np.minimum(physics.scale, 1e3)).max() < 1e-10:
            return unknowns, values[count:]
        unknowns = unknowns + change / max(np.abs(change / physics.scale).max(), 1.0)
    pytest.fail("Newton's method did not converge")


def check_slopes(physics, inputs, step_s=np.inf, level=1.0):
    """Against central differences, off the solution, along each kind of argument by itself."""
    random, unknowns = np.random.default_rng(0), level * physics.start(inputs)
    blocks = [len(unknowns), len(physics.memory), *(len(each.size) for each in physics.inputs)]
    point = np.concatenate([unknowns, unknowns[physics.memory], inputs])
    scale, cuts = abs(point) + 0.1, np.cumsum(blocks[:2])
    point += 0.02 * scale * random.normal(size=len(point))
    slopes = physics.slopes(*np.split(point, cuts), step_s).tocsr()
    values = physics.evaluate(*np.split(point, cuts), step_s)
    for number, name in enumerate(["unknowns", "before", *(each.kind for each in physics.inputs)]):
        way = 1e-6 * scale * random.normal(size=len(point))
        way *= np.repeat(np.arange(len(blocks)), blocks) == number
        up, down = (physics.evaluate(*np.split(point + d, cuts), step_s) for d in (way, -way))
        allowed = 1e-5 * abs(slopes) @ abs(way) + 1e-13 * (abs(slopes) @ scale + abs(values))
        assert (abs((up - down) / 2 - slopes @ way) <= allowed).all(), name
