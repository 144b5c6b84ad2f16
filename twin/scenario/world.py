"""Wires a study into a mosaik world."""

from collections.abc import Callable, Mapping
from typing import Any

from twin.results.recording import Recording
from twin.scenario.attach import Port, connect_outside
from twin.scenario.outside import End
from twin.scenario.stage import Stage
from twin.scenario.study import Study


def wire(
    stage: Stage,
    study: Study,
    outside: Mapping[End, Port],
    recording: Recording,
    report: Callable[[float], None],
) -> None:
    """Start our simulators, and connect them to each other and to those from outside."""
    world = stage.world
    kinds = [*study.sites, "sensors", *["links"] * study.has_links]
    peers = {kind: stage.ours(kind, kind) for kind in kinds}
    agent_ids = {f"estimator-{number}": name for number, name in enumerate(study.estimators, 1)}
    peers |= {sid: stage.ours("estimator", name) for sid, name in agent_ids.items()}
    peers["recorder"] = stage.ours("recorder", "recorder")
    started: dict[str, tuple[Any, Any]] = {}

    def start(sid: str, **params: Any) -> Any:
        peer = peers[sid]
        scenario: Any = study
        if peer.remote:  # it is told of no code but its own
            own = [peer.name] if sid in agent_ids else []
            scenario = study.resolved() | {"simulator": [], "estimators": own}
        factory: Any = world.start(peer, sid, scenario=scenario, **params)
        entity = getattr(factory, next(iter(factory.models)))()
        started[peer.name] = (factory, entity)
        return entity

    networks = {name: start(name) for name in study.sites}
    for source, target in dict.fromkeys(
        (each.source_network, each.network) for each in study.transfers
    ):
        world.connect(networks[source], networks[target], ("frame", "coupled"))
    if study.throttles:
        world.connect(
            networks["gas"],
            networks["power"],
            ("frame", "coupled"),
            time_shifted=1,
            initial_data={"frame": {}},  # the grid then finds the loop's steady state
        )

    sensors = start("sensors")
    agents = [start(sid, estimator=name) for sid, name in agent_ids.items()]
    for network in networks.values():
        world.connect(network, sensors, "frame")
        for agent in agents:
            world.connect(network, agent, ("frame", "reference"))
    sender = sensors
    if study.has_links:
        sender = start("links")
        world.connect(sensors, sender, ("log", "sent"))
    for agent in agents:
        world.connect(sender, agent, "samples")
    connect_outside(stage, study, outside, started)

    recorder = start("recorder", recording=recording, report=report)
    for entity in [*networks.values(), sender, *agents]:
        world.connect(entity, recorder, "log")
    if any(each.target == ("sensors", "period") for each in study.wires):
        world.connect(sensors, recorder, "sampled")
