"""Wires a study into a mosaik world."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import mosaik

from twin.clock import TICK_S
from twin.results.recording import Recording
from twin.scenario.study import Study

SIMULATORS: Any = {
    "power": {"python": "twin.simulators:PowerSimulator"},
    "gas": {"python": "twin.simulators:GasSimulator"},
    "heat": {"python": "twin.simulators:HeatSimulator"},
    "links": {"python": "twin.simulators:LinkSimulator"},
    "sensors": {"python": "twin.simulators:SensorSimulator"},
    "estimator": {"python": "twin.simulators:EstimatorSimulator"},
    "recorder": {"python": "twin.simulators.recorder:RecorderSimulator"},
}


@contextmanager
def new_world() -> Iterator[mosaik.World]:
    loop = asyncio.new_event_loop()
    world = mosaik.World(
        SIMULATORS,
        time_resolution=TICK_S,
        skip_greetings=True,
        configure_logging=False,
        cache=False,
        asyncio_loop=loop,
    )
    try:
        yield world
    finally:
        # When one simulator raises, mosaik leaves the others' tasks waiting.
        if not loop.is_closed():
            tasks = asyncio.all_tasks(loop)
            for task in tasks:
                task.cancel()
            if tasks:
                loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
        world.shutdown()


def wire(
    world: mosaik.World, study: Study, recording: Recording, report: Callable[[float], None]
) -> dict[str, Any]:
    """Start and connect every simulator. Gives their entities, by name."""
    entities: dict[str, Any] = {}

    def start(kind: str, name: str, **params: Any) -> Any:
        factory: Any = world.start(kind, sim_id=name, scenario=study, **params)
        entities[name] = getattr(factory, next(iter(factory.models)))()
        return entities[name]

    networks = {name: start(name, name) for name in study.sites}
    for source, target in dict.fromkeys(
        (each.source_network, each.network) for each in study.transfers
    ):
        world.connect(networks[source], networks[target], ("frame", "coupled"))
    if study.throttles:
        at_rest = {"frame": study.at_rest(study.run_span)}
        world.connect(
            networks["gas"],
            networks["power"],
            ("frame", "coupled"),
            time_shifted=1,
            initial_data=at_rest,
        )

    sensors = start("sensors", "sensors")
    agents = [
        start("estimator", f"estimator-{number}", estimator=name)
        for number, name in enumerate(study.estimators, 1)
    ]
    for network in networks.values():
        world.connect(network, sensors, "frame")
        for agent in agents:
            world.connect(network, agent, ("frame", "reference"))
    sender = sensors
    if study.has_links:
        sender = start("links", "links")
        world.connect(sensors, sender, ("log", "sent"))
    for agent in agents:
        world.connect(sender, agent, "samples")

    logged = [*networks.values(), sender, *agents]
    recorder = start("recorder", "recorder", recording=recording, report=report)
    for entity in logged:
        world.connect(entity, recorder, "log")
    return entities
