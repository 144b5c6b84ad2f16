"""Draws a short scenario: networks, sensors, and unannounced events and faults."""

from collections import defaultdict
from statistics import median_high

import numpy as np
import random_networks

from twin.channels import network_of, partner, quantity_of
from twin.scenario.study import Study

SETTLING_SAMPLES = 12  # after the last change, before errors count
SCORED_STEPS, LEAST_STEPS = 10, 36
LAST_START, LONGEST = 14, 8  # in steps: of a change, and of one that ends
TIMES = ("history", "duration", "step", "period", "start", "end", "per")  # drawn in seconds
RANDOM = "random"
# Each with its weight, which favours what is quick.
NETWORKS = {
    (("power", RANDOM),): 14,
    (("power", "grid10"),): 12,
    (("power", "ieee33"),): 4,
    (("power", "ieee34"),): 2,
    (("power", "ieee39"),): 4,
    (("gas", RANDOM),): 12,
    (("gas", "gas5"),): 6,
    (("gas", "gas7"),): 6,
    (("gas", "gaslib40"),): 5,
    (("heat", RANDOM),): 11,
    (("heat", "heat8"),): 9,
    (("heat", "barry-island"),): 4,
    (("power", "grid10"), ("gas", "gas5")): 4,
    (("power", "grid10"), ("heat", "heat8")): 3,
    (("power", "grid10"), ("gas", "gas5"), ("heat", "heat8")): 3,
}
TURBINE = {"kind": "gas-turbine", "bus": 8, "gas_node": 2}
COUPLINGS = {
    ("power", "gas"): [TURBINE],
    ("power", "heat"): [{"kind": "heat-pump", "heat_node": 8, "bus": 4}],
    ("power", "gas", "heat"): [TURBINE, {"kind": "chp", "heat_node": 8, "bus": 10, "gas_node": 5}],
}
HARMONIC_SHARE = 0.08  # of the lone built-in grids below
CONVERTER_BUS = {"grid10": 4, "ieee33": 18}
# The range of each kind's σ, in percent but for the thermometer's kelvin.
SIGMAS = {"pmu": (0.05, 1), "pq": (0.5, 2), "scada": (0.3, 3), "current": (0.5, 2)}
SIGMAS |= {"pressure": (0.05, 1), "flow": (0.3, 3), "smart-meter": (0.5, 2)}
SIGMAS |= {"temperature": (0.1, 1), "heat": (0.5, 3), "water-flow": (0.5, 3)}
SENSOR_SETS = {
    "power": ["scada", "scada", "pmu", "pmu scada", "scada pmu current", "pmu smart-meter"],
    "gas": ["pressure flow", "pressure flow", "flow pressure", "pressure", "pressure smart-meter"],
    "heat": [
        "temperature heat",
        "heat temperature water-flow",
        "temperature water-flow",
        "temperature smart-meter",
    ],
}
EVENTS = ("load-step", "line-trip", "generator-trip", "voltage-step", "tap-step")
EVENTS += ("compressor-trip", "gas-leak", "heat-source-loss")
FAULTS = ("outlier", "bias", "drift", "stuck", "scale", "sign", "swap", "burst", "quantise")
FAULTS += ("clock", "injection", "dropout")


def draw(rng, folder):
    """The scenario's keys. Its own networks are written into the folder."""
    step_s = _one(rng, [60, 300, 300, 300, 900])
    keys = {"seed": int(rng.integers(2**31)), "truth": _one(rng, ["finer", "field"])}
    keys |= {"history": _one(rng, [0, 0, 8, 16]) * step_s, "time_of_day": f"{rng.integers(24)}h"}
    keys |= _networks(rng, folder, step_s)
    names = [name for name in SENSOR_SETS if name in keys]
    keys["sensor"] = [each for name in names for each in _sensors(rng, name, keys[name], step_s)]
    study = Study(_with_units(keys))  # with sensors everywhere, to learn the places
    probes = [probe for table in keys["sensor"] for probe in _thin(rng, table, study.probes)]
    keys["event"], keys["fault"], last = [], [], 0
    for _ in range(rng.integers(4)):
        key = _one(rng, ["event", "fault"])
        table = _event(rng, study) if key == "event" else _fault(rng, study, probes, step_s)
        steps = {"start": int(rng.integers(2, LAST_START + 1))}
        if rng.random() < 0.35:
            steps["end"] = steps["start"] + int(rng.integers(1, LONGEST + 1))
        keys[key].append(table | {name: count * step_s for name, count in steps.items()})
        last = max(last, *steps.values())
    sample_s = max(
        median_high(each.period_s for each in probes if network_of(each.channel) == name)
        for name in names
    )
    settled_s = last * step_s + SETTLING_SAMPLES * sample_s
    keys["duration"] = max(settled_s + SCORED_STEPS * step_s, LEAST_STEPS * step_s)
    return _with_units(keys)


def _with_units(value, key=None):
    if isinstance(value, dict):
        return {key: _with_units(each, key) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_units(each) for each in value]
    return f"{value:.0f}s" if key in TIMES else value


def _one(rng, choices):
    return choices[rng.integers(len(choices))]


def _size(rng, least, most):
    """Log-uniform, to three digits."""
    return float(f"{np.exp(rng.uniform(np.log(least), np.log(most))):.3g}")


def _signed(rng, least, most):
    return _one(rng, [-1, 1]) * _size(rng, least, most)


def _networks(rng, folder, step_s):
    weights = np.array(list(NETWORKS.values()))
    chosen = dict(list(NETWORKS)[rng.choice(len(weights), p=weights / weights.sum())])
    keys = {
        name: {"step": step_s}
        | (getattr(random_networks, name)(rng, folder) if case == RANDOM else {"network": case})
        for name, case in chosen.items()
    }
    if len(chosen) > 1:
        keys["coupling"] = COUPLINGS[tuple(chosen)]
    elif (bus := CONVERTER_BUS.get(chosen.get("power"))) and rng.random() < HARMONIC_SHARE:
        keys["power"]["harmonics"] = {"orders": [_one(rng, [5, 7])], "sources": [{"bus": bus}]}
    return keys


def _sensors(rng, name, network, step_s):
    """The first kind reads at every step, and the others may be slower."""
    kinds = _one(rng, ["pq", "pq scada"] if "harmonics" in network else SENSOR_SETS[name]).split()
    for number, kind in enumerate(kinds):
        sigma = _size(rng, *SIGMAS[kind])
        table = {"kind": kind, "name": f"{name}-{kind}"}
        table["sigma"] = sigma if kind == "temperature" else f"{sigma}%"
        table["period"] = step_s * (_one(rng, [1, 1, 1, 2]) if number else 1)
        if kind == "smart-meter":
            table |= {"network": name, "period": 2 * step_s}
        elif kind == "scada":
            table["voltage_sigma"] = _size(rng, 0.001, 0.01)
        elif kinds == ["pmu"]:
            table["polar"] = bool(rng.random() < 0.3)
        yield table


def _thin(rng, table, probes):
    """Keeps the sensor at a share of its places, and gives the probes that are left."""
    own = [probe for probe in probes if probe.device.startswith(f"{table['name']}/")]
    places = list(dict.fromkeys(probe.place for probe in own))
    count = round(len(places) * min(rng.uniform(0.25, 1.25), 1))
    table["at"] = [places[n] for n in sorted(rng.permutation(len(places))[: max(count, 2)])]
    return [probe for probe in own if probe.place in table["at"]]


def _event(rng, study):
    site = _one(rng, list(study.sites.values()))
    possible = {kind: site.elements(kind) for kind in EVENTS}
    if len(possible["heat-source-loss"]) < 2:
        del possible["heat-source-loss"]
    kind = _one(rng, [kind for kind, elements in possible.items() if elements])
    table = {"kind": kind, "channels": _one(rng, possible[kind])}
    if kind in ("load-step", "voltage-step") and rng.random() < 0.2:
        table["channels"] = table["channels"].rpartition("/")[0] + "/*"
    if kind == "load-step":
        most = 50 if "*" in table["channels"] else 300
        table["size"] = f"{max(_signed(rng, 2, most), -100)}%"
    elif kind == "voltage-step":
        table["size"] = f"{_signed(rng, 0.1, 5)}%"
    elif kind == "tap-step":
        table["size"] = round(_signed(rng, 0.6, 8))
    elif kind == "gas-leak":
        flow_kg_s = abs(site.network.load_kg_s).sum()
        table["size"] = _size(rng, 0.003 * flow_kg_s, 0.3 * flow_kg_s)
    return table


def _fault(rng, study, probes, step_s):
    channels = [probe.channel for probe in probes]
    phasors = [c for c in channels if partner(c) != c or c.endswith("_angle")]
    kind = _one(rng, [kind for kind in FAULTS if kind != "clock" or phasors])
    probe = _one(rng, probes)
    device = [each.channel for each in probes if each.device == probe.device]
    table = {"kind": kind, "channels": device if rng.random() < 0.2 else probe.channel}
    match kind:
        case "outlier":
            table |= {"size": f"{_size(rng, 3, 100)}sigma", "probability": _size(rng, 0.02, 0.3)}
            table["channels"] = _one(rng, [device, table["channels"]])
            if rng.random() < 0.3:
                table |= {"channels": "*", "probability": _size(rng, 0.003, 0.03)}
        case "bias":
            table["size"] = f"{_signed(rng, 2, 100)}sigma"
        case "drift":
            table |= {"size": f"{_signed(rng, 2, 100)}sigma", "per": 24 * step_s}
        case "stuck" if rng.random() < 0.25:
            table["value"] = 0.0
        case "scale":
            table["size"] = round((1 + _size(rng, 0.01, 2)) ** _one(rng, [-1, 1]), 4)
        case "burst" | "quantise":
            table["size"] = f"{_size(rng, 2, 50)}sigma"
        case "dropout":
            table |= {"channels": device, "probability": _size(rng, 0.2, 1)}
        case "swap":
            alike = defaultdict(list)
            for channel in channels:
                alike[quantity_of(channel)].append(channel)
            group = _one(rng, [each for each in alike.values() if len(each) > 1])
            table["channels"] = rng.choice(group, 2, replace=False).tolist()
        case "clock":
            chosen = probes[channels.index(_one(rng, phasors))].device
            table["channels"] = [each.channel for each in probes if each.device == chosen]
            table["size"] = _signed(rng, 0.1, 30)
        case "injection":
            name = network_of(probe.channel)
            element = _one(rng, study.sites[name].elements("load-step"))
            quantity, sizes = ("v_re", (0.1, 5)) if name == "power" else ("load", (2, 80))
            table |= {"channels": f"{element}/{quantity}", "size": f"{_signed(rng, *sizes)}%"}
    return table
