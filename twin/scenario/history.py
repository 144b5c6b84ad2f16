"""The earlier days that estimators learn from, and the Setup that hands these to them."""

import math
from functools import lru_cache
from operator import itemgetter

import numpy as np

from twin import cache, progress
from twin.channels import network_of
from twin.clock import seconds, ticks
from twin.estimation.protocol import History, NetworkView, Setup
from twin.plants.profiles import Span
from twin.plants.system import frames
from twin.scenario.study import Study

# Everything else in a scenario leaves the history as it is.
SHAPING_KEYS = ("history", "seed", "truth", "power", "gas", "heat", "coupling", "sensor")


@lru_cache(maxsize=1)  # every agent of a run asks for it
def prepare(study: Study) -> tuple[Setup, list[str]]:
    """What estimators are built from, and the warnings that the history gave."""
    keys = {key: value for key, value in study.resolved().items() if key in SHAPING_KEYS}
    code = cache.code_digest("cases", "networks", "plants", "readers", "scenario", "sensing")
    key = cache.digest(keys, [cache.file_digest(path) for path in study.files()], code)
    arrays = cache.cached("history", key, lambda: _simulate(study))
    views = {}
    for name, site in study.sites.items():
        wiring = study.wiring(name)
        models = site.models(wiring)
        history = History(*(arrays[f"{name}.{field}"] for field in History._fields))
        views[name] = NetworkView(
            models,
            models.values[0].rows(list(wiring.measured)),
            min(study.periods_s(name)),
            history,
        )
    return Setup(views, study.transfers, study.scenario.seed, key), arrays["warnings"].tolist()


def _simulate(study: Study) -> cache.Arrays:
    """The same plants and sensors as in the run, stepped without mosaik's overhead."""
    span = Span("history", -study.scenario.history, 0.0)
    plants, sensors = study.plants(span), study.sensors(span)
    periods = {name: {ticks(period) for period in study.periods_s(name)} for name in plants}
    columns = {
        name: np.flatnonzero([network_of(c) == name for c in sensors.channels]) for name in plants
    }
    pick = {name: itemgetter(*plant.channels) for name, plant in plants.items()}
    rows: dict[str, list[tuple[object, ...]]] = {name: [] for name in plants}
    if study.scenario.history:
        steps_s = {name: study.step_s(name) for name in plants}
        sampled_s = [seconds(period) for each in periods.values() for period in each]
        with progress.bar("Simulating the history", study.scenario.history) as report:
            for time_s, frame in frames(plants, steps_s, study.at_rest(span), span, sampled_s):
                scan = sensors.scan(time_s, frame)
                value = np.where(scan.due & ~scan.lost, scan.value, math.nan)
                for name, at in columns.items():
                    if any(ticks(time_s) % period == 0 for period in periods[name]):
                        rows[name].append(
                            (time_s, np.array(pick[name](frame)), value[at], scan.sigma[at])
                        )
                report(time_s - span.start_s)
    arrays = {
        "warnings": np.array(
            [text for plant in plants.values() for text in plant.warnings.values()], dtype=str
        )
    }
    for name, table in rows.items():
        widths = ((), (len(plants[name].channels),), columns[name].shape, columns[name].shape)
        for number, (field, width) in enumerate(zip(History._fields, widths, strict=True)):
            arrays[f"{name}.{field}"] = np.array(
                [row[number] for row in table], dtype=float
            ).reshape(len(table), *width)
    return arrays
