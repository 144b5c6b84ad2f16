"""The earlier days that estimators learn from, and the Setup that hands these to them."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import itemgetter

import numpy as np

from twin import cache, progress
from twin.channels import network_of, part_of
from twin.clock import seconds, ticks
from twin.estimation.protocol import History, NetworkView, Setup
from twin.plants.profiles import Span
from twin.plants.system import frames
from twin.scenario.study import Study

# Everything else in a scenario leaves the history as it is.
SHAPING_KEYS = (
    "history",
    "time_of_day",
    "seed",
    "truth",
    "power",
    "gas",
    "heat",
    "coupling",
    "sensor",
)


@lru_cache(maxsize=1)  # every agent of a run asks for it
def prepare(study: Study) -> tuple[Setup, list[str]]:
    """What estimators are built from, and the warnings that the history gave."""
    keys = {key: value for key, value in study.resolved().items() if key in SHAPING_KEYS}
    code = cache.code_digest(
        "cases", "networks", "plants", "readers", "scenario", "sensing", "estimation/models"
    )
    key = cache.digest(keys, [cache.file_digest(path) for path in study.files()], code)
    parts = {
        part: models
        for name, site in study.sites.items()
        for part, models in site.models(study.wiring(name)).items()
    }
    channels = {part: models.values[0].channels for part, models in parts.items()}
    arrays = cache.cached("history", key, lambda: _simulate(study, channels))
    views = {}
    for part, models in parts.items():
        measured = models.values[0].rows([name for name in study.measured if part_of(name) == part])
        history = History(*(arrays[f"{part}.{field}"] for field in History._fields))
        views[part] = NetworkView(models, measured, min(study.periods_s(network_of(part))), history)
    shared = study.scenario.estimation.model_dump(exclude={"wait", "lag"})
    learned = study.scenario.estimation.voltage_noise == "learned"
    return Setup(
        views, study.transfers, study.scenario.seed, cache.digest(key, shared), learned
    ), arrays["warnings"].tolist()


def _simulate(study: Study, channels: Mapping[str, Sequence[str]]) -> cache.Arrays:
    """The same plants and sensors as in the run, stepped without mosaik's overhead."""
    span = Span("history", -study.scenario.history, 0.0)
    plants, sensors = study.plants(span), study.sensors(span)
    periods = {
        part: {ticks(period) for period in study.periods_s(network_of(part))} for part in channels
    }
    columns = {
        part: np.flatnonzero([part_of(name) == part for name in sensors.channels])
        for part in channels
    }
    pick = {part: itemgetter(*names) for part, names in channels.items()}
    rows: dict[str, list[tuple[object, ...]]] = {part: [] for part in channels}
    if study.scenario.history:
        steps_s = {name: study.step_s(name) for name in plants}
        sampled_s = [seconds(period) for each in periods.values() for period in each]
        with progress.bar("Simulating the history", study.scenario.history) as report:
            for time_s, frame in frames(plants, steps_s, study.at_rest(span), span, sampled_s):
                scan = sensors.scan(time_s, frame)
                value = np.where(scan.due & ~scan.lost, scan.value, math.nan)
                for part, at in columns.items():
                    if any(ticks(time_s) % period == 0 for period in periods[part]):
                        rows[part].append(
                            (time_s, np.array(pick[part](frame)), value[at], scan.sigma[at])
                        )
                report(time_s - span.start_s)
    warnings = [text for plant in plants.values() for text in plant.warnings.values()]
    arrays = {"warnings": np.array(warnings, dtype=str)}
    for part, table in rows.items():
        widths = ((), (len(channels[part]),), columns[part].shape, columns[part].shape)
        for number, (field, width) in enumerate(zip(History._fields, widths, strict=True)):
            arrays[f"{part}.{field}"] = np.array(
                [row[number] for row in table], dtype=float
            ).reshape(len(table), *width)
    return arrays
