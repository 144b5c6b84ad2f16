"""Is `fusion` ever confidently wrong? Random mixes of networks, sensors, events and faults."""

import argparse
import json
import sys
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import random_scenarios
import stepping
from random_scenarios import SETTLING_SAMPLES

from twin.channels import by_quantity, network_of
from twin.errors import InputError, RunError
from twin.results.scores.alarms import alarms_of
from twin.results.scores.channels import GROSS_SIGMAS

MOST_GROSS = 0.001  # the target, for the share of errors beyond 5σ
DIVERGED = 10  # an error of this many times the largest true or read value of its quantity
EXACT = 1e-9  # as in a run's scores, a smaller error says nothing about the intervals
MOST_DRAWS = 20


@dataclass
class Outcome:
    number: int
    label: str = ""
    groups: set = field(default_factory=set)  # the rows of the summary that it counts in
    counts: Counter = field(default_factory=Counter)
    redrawn: list = field(default_factory=list)  # why each earlier draw could not run
    failure: str = ""
    divergence: str = ""
    stopped: str = ""

    @property
    def complaints(self):
        counts, found = self.counts, [self.failure, self.divergence, self.stopped]
        if counts["gross"] > MOST_GROSS * counts["errors"]:
            found.append(f"{counts['gross'] / counts['errors']:.2%} beyond 5σ")
        if counts["accused"]:
            found.append(f"{counts['accused']} sound accused")
        return [each for each in found if each]


def run_mix(seed, number, verbose=False, limit_s=np.inf):
    """A mix depends on the seed and its number alone."""
    outcome = Outcome(number)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(tempfile.mkdtemp(prefix="mix-") if verbose else scratch)
        started = time.process_time()
        try:
            keys, world = _runnable(seed, folder, outcome)
            _describe(keys, outcome)
            if verbose:
                print(f"Mix {number}: twin.run takes these keys.\n{_as_text(keys)}")
            outcome.counts["plant_s"] = time.process_time() - started
            tracks, words = stepping.estimate(world, limit_s)
        except TimeoutError as error:
            outcome.stopped = f"STOPPED: {error}"
            outcome.counts["fusion_s"] = time.process_time() - started - outcome.counts["plant_s"]
            return outcome
        except Exception as error:  # one mix's failure must not cost the others
            outcome.failure = f"FAILED: {type(error).__name__}: {error}"
            if verbose:
                traceback.print_exc()
            return outcome
    outcome.counts["fusion_s"] = time.process_time() - started - outcome.counts["plant_s"]
    tables = [*world.study.scenario.event, *world.study.scenario.fault]
    changed_s = max((table.end or table.start for table in tables), default=0.0)
    for part, track in tracks.items():
        settled_s = changed_s + SETTLING_SAMPLES * world.sample_s[network_of(part)]
        outcome.counts.update(tally(track, settled_s))
        channels = world.setup.networks[part].model.channels
        outcome.divergence += divergence(track, channels, world.largest_reading[part])
        if verbose:
            _print_worst(part, track, channels, settled_s)
    scores = stepping.finding_scores(world, words)
    outcome.counts.update({key: scores[key] for key in ("accused", "sensor_days")})
    if verbose:
        stepping.print_findings(world, words)
        leads = [alarm.lead for alarm in alarms_of(words) if alarm.is_raised]
        print("Sound, but accused:", [w.element for w in leads if world.record.is_sound(w)])
    return outcome


def _runnable(seed, folder, outcome):
    for attempt in range(MOST_DRAWS):
        try:
            rng = np.random.default_rng([seed, outcome.number, attempt])
            keys = random_scenarios.draw(rng, folder)
            return keys, stepping.simulate(keys)
        except (InputError, RunError) as error:
            outcome.redrawn.append(str(error).splitlines()[0])
    raise RunError(f"none of {MOST_DRAWS} draws could run")


def _describe(keys, outcome):
    networks = {name: keys[name] for name in ("power", "gas", "heat") if name in keys}
    names = [f"random {n}" if "/" in t["network"] else t["network"] for n, t in networks.items()]
    layout = "+".join(names) + " with harmonics" * ("harmonics" in keys.get("power", ()))
    changes = [(key, table["kind"]) for key in ("event", "fault") for table in keys[key]]
    history = "no history" if keys["history"] == "0s" else "a history"
    outcome.label = ", ".join([layout, keys["truth"], history, *(kind for _, kind in changes)])
    outcome.groups = {("network", layout), ("truth", keys["truth"]), ("with", history)}
    outcome.groups |= set(changes or [("event", "and fault: none")])


def tally(track, settled_s):
    late = track.times_s >= settled_s
    error, std = abs(track.error[late]), track.std[late]
    counted = ~(error <= EXACT * np.maximum(abs(track.truth[late]), 1))
    error, std = error[counted], std[counted]
    gross = ~(error <= GROSS_SIGMAS * std)  # NaN is gross too
    return {"errors": error.size, "gross": gross.sum(), "covered": (error <= 1.96 * std).sum()}


def divergence(track, channels, largest_reading):
    """At any time, also just after a change. Empty if there is none."""
    limit = np.full(len(channels), np.inf)
    for quantity, rows in by_quantity(channels).items():
        if quantity.unit != "°":
            size = max(abs(track.truth[:, rows]).max(), largest_reading[rows].max())
            limit[rows] = DIVERGED * size if size > EXACT else np.inf
    is_lost = ~np.isfinite(track.error) | np.isnan(track.std) | (abs(track.error) > limit)
    if not is_lost.any():
        return ""
    at, row = np.argwhere(is_lost)[0]
    return f"DIVERGED: {channels[row]} off by {track.error[at, row]:.3g} at {track.times_s[at]} s "


def _as_text(keys):
    return "{" + ",\n ".join(f'"{key}": {json.dumps(each)}' for key, each in keys.items()) + "}"


def _print_worst(part, track, channels, settled_s):
    print(f"{part}: the share beyond 5σ, and the worst channels. Times with * are scored.")
    for time_s, truth, error, std in zip(*track, strict=True):
        is_exact = abs(error) <= EXACT * np.maximum(abs(truth), 1)
        sigmas = np.where(is_exact, 0, abs(error) / np.maximum(std, 1e-100))
        worst = [
            f"{channels[n].partition('/')[2]} {truth[n] + error[n]:.5g} ± {std[n]:.2g} "
            f"for {truth[n]:.5g} ({sigmas[n]:.3g}σ)"
            for n in np.argsort(-sigmas)[:2]
        ]
        share, mark = np.mean(sigmas > GROSS_SIGMAS), "*" if time_s >= settled_s else " "
        print(f"  {time_s:7.0f} s{mark} {share:4.0%}  {'; '.join(worst)}")


def summary(outcomes):
    total, groups = Counter(), defaultdict(Counter)
    for each in outcomes:
        own = {"mixes": 1, "bad": int(each.counts["gross"] > MOST_GROSS * each.counts["errors"])}
        for counts in total, *(groups[group] for group in each.groups):
            counts.update({**each.counts, **own})
        # By its design, false data of this kind agrees with the physics.
        if ("fault", "injection") not in each.groups:
            groups["without", "injection"].update({**each.counts, **own})
    heading = "A mix counts in each row that fits"
    yield f"\n{heading:42} mixes  over 0.1%  beyond 5σ  coverage  accused"
    for name, counts in [*sorted(groups.items()), (("all",), total)]:
        gross, covered = (
            counts[key] / (counts["errors"] or np.nan) for key in ("gross", "covered")
        )
        yield (
            f"{' '.join(name):42} {counts['mixes']:5} {counts['bad']:10} {gross:10.3%} "
            f"{covered:9.1%} {counts['accused']:8}"
        )
    diverged = sum(bool(each.divergence) for each in outcomes)
    failed = sum(bool(each.failure) for each in outcomes)
    yield f"\nOf {len(outcomes)} mixes, {diverged} diverged and {failed} failed (target: none)."
    yield (
        f"From {SETTLING_SAMPLES} samples after the last change, {gross:.3%} of {total['errors']} "
        f"errors are beyond 5σ (target: under 0.1%), and the 95% intervals cover {covered:.1%}."
    )
    if stopped := sum(bool(each.stopped) for each in outcomes):
        yield f"{stopped} mixes were stopped by --limit, and are missing from these figures."
    if days := total["sensor_days"]:
        yield (
            f"Sound sensors accused: {total['accused']} in {days:.0f} sensor-days, or "
            f"{1000 * total['accused'] / days:.2f} in 1000 (target: under 1)."
        )
    redrawn = sum(len(each.redrawn) for each in outcomes)
    yield f"Drawn again, as the scenario was refused or the plant could not run it: {redrawn}."
    yield f"CPU time: {total['fusion_s']:.0f} s in fusion, and {total['plant_s']:.0f} s before it."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--limit", type=float, default=np.inf, help="stop a mix after these CPU seconds in fusion"
    )
    options, outcomes = stepping.parse_options(parser, 1000), []
    with stepping.mapping(options.jobs) as each:
        run = partial(run_mix, options.seed, verbose=options.verbose, limit_s=options.limit)
        for outcome in each(run, options.numbers):
            outcomes.append(outcome)
            for reason in outcome.redrawn if options.verbose else ():
                print(f"Drawn again: {reason}")
            if outcome.complaints:
                again = stepping.command("mixes", options.seed, outcome.number)
                print(f"{'; '.join(outcome.complaints)} ({outcome.label}): {again}", flush=True)
    print("\n".join(summary(outcomes)))
    return int(any(each.failure or each.divergence or each.stopped for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
