"""Steps plants, sensors and `fusion` without mosaik or result files, for many short runs."""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from twin.channels import part_of
from twin.clock import ticks
from twin.estimation.agent import Agent
from twin.estimation.protocol import Setup
from twin.pipeline.history import prepare
from twin.pipeline.incidents import PlantWatch, SensorWatch
from twin.pipeline.output import _usual_period_s
from twin.plants.system import frames
from twin.results.scores.alarms import Word, words_of
from twin.results.scores.findings import scores_of
from twin.results.scores.matching import Record
from twin.scenario.study import Study


class World(NamedTuple):
    study: Study
    setup: Setup
    scans: list  # of the time, the samples, and each part's true values
    record: Record
    sample_s: dict  # by network: the time that the findings' scores call one sample
    largest_reading: dict  # by part: (channels,)


class Track(NamedTuple):
    """One part's estimates. All but the times are (times, channels)."""

    times_s: np.ndarray
    truth: np.ndarray
    error: np.ndarray
    std: np.ndarray


def simulate(keys):
    """Estimating the history's states is slow, and `fusion` does not read them. So they are left
    out, and any use of them would show as NaN."""
    study = Study(keys | {"estimators": ["fusion"], "estimation": {"reference": "true"}})
    setup, span = prepare(study)[0], study.run_span
    views = {part: _without_states(view) for part, view in setup.networks.items()}
    plants, sensors = study.plants(span), study.sensors(span)
    watches = [PlantWatch(study, plant) for plant in plants.values()]
    sensor_watch, channels = SensorWatch(study, sensors), np.array(sensors.channels)
    steps_s = {name: study.step_s(name) for name in plants}
    every_s = {*sensors.scanned_every_s}.union(*study.estimated_every_s.values())
    scans, incidents, largest = [], [], np.zeros(len(channels))
    for time_s, frame in frames(plants, steps_s, study.at_rest(span), span, sorted(every_s)):
        scan = sensors.scan(time_s, frame)
        sent = scan.due & ~scan.lost
        samples = {"time": np.full(sent.sum(), time_s), "channel": channels[sent].tolist()}
        samples |= {"value": scan.value[sent], "sigma": scan.sigma[sent]}
        truth = {part: [frame[c] for c in view.model.channels] for part, view in views.items()}
        scans.append((time_s, samples, truth))
        largest[sent] = np.fmax(largest[sent], abs(scan.value[sent]))
        incidents += [each for watch in watches for each in watch.since_last(time_s)]
        incidents += sensor_watch.since_last()
    read = {part: np.zeros(len(view.model.channels)) for part, view in views.items()}
    for part, view in views.items():
        own = np.array([part_of(channel) == part for channel in channels])
        read[part][view.model.rows(channels[own].tolist())] = largest[own]
    sample_s = {name: _usual_period_s(study, name) for name in plants}
    setup = replace(setup, networks=views)
    return World(study, setup, scans, Record(incidents, sample_s), sample_s, read)


def _without_states(view):
    history = view.history._replace(reference=np.full_like(view.history.reference, np.nan))
    return replace(view, history=history, past_angle_rad=None)


def estimate(world, limit_s=np.inf):
    """Each part's track, and all that `fusion` reported. The limit is looked at between steps."""
    deadline_s = time.process_time() + limit_s
    study, views = world.study, world.setup.networks
    estimator = study.estimators["fusion"].build(world.setup)
    agent = Agent(estimator, world.setup, study.estimated_every_s)
    rows, said = {part: [] for part in views}, []
    for time_s, samples, truth in world.scans:
        if time.process_time() > deadline_s:
            raise TimeoutError(f"over {limit_s:g} s of CPU time by t = {time_s:.0f} s")
        agent.receive(samples, time_s)
        if not agent.due(ticks(time_s)):
            continue
        for part, (found, _) in agent.estimate(ticks(time_s)).items():
            error = views[part].difference(found.value, np.array(truth[part]))
            rows[part].append((time_s, truth[part], error, np.array(found.std)))
        said += [{"time": time_s, **each._asdict()} for each in agent.findings]
    tracks = {part: Track(*map(np.array, zip(*own, strict=True))) for part, own in rows.items()}
    events = pd.DataFrame(said, columns=Word._fields[:-1]).assign(estimator="fusion")
    return tracks, words_of(events, "fusion")


def finding_scores(world, words):
    """As in a run's metrics."""
    study, last_s = world.study, world.scans[-1][0]
    return scores_of(words, world.record, len(study.measured), last_s, study.scenario.duration)


def print_findings(world, words):
    print("What happened:")
    for each in world.record.incidents:
        print(f"  {each.time:7.0f} s  {each.kind} {each.element} {each.size} ({each.origin})")
    print("What fusion said:")
    for word in words:
        size = "" if word.size is None else f" of {word.size:.3g}"
        print(
            f"  {word.time:7.0f} s  {word.kind} {word.element}{size} from {word.start:.0f} s, "
            f"probability {word.probability:.2f}"
        )


def parse_options(parser, count):
    """The options, with the cases to run as ``numbers``."""
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=count, help=f"of cases; default: {count}")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--only", type=int, metavar="N", help="run this one case of the seed")
    parser.add_argument("--verbose", action="store_true", help="show each case in full")
    options = parser.parse_args()
    if min(options.count, options.jobs) < 1 or min(options.seed, options.only or 0) < 0:
        parser.error("--count and --jobs must be positive, and --seed and --only not negative")
    options.numbers = range(options.count) if options.only is None else [options.only]
    return options


def command(script, seed, number):
    return f"python tests/benchmarks/{script}.py --seed {seed} --only {number} --verbose"


@contextmanager
def mapping(jobs):
    """A ``map`` over this many processes of one thread, with a cache that is thrown away."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TWIN_CACHE"] = scratch
        _one_thread()
        if jobs == 1:
            yield map
        else:
            with ProcessPoolExecutor(jobs, initializer=_one_thread) as pool:
                yield pool.map


def _one_thread():
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    threadpool_limits(1)
