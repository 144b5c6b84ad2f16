"""The scores, computed from the result files alone."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twin.channels import by_quantity, network_of
from twin.clock import parse_duration
from twin.results.scores import channels as channel_scores
from twin.results.scores.aligned import Lookup, Reader, by_estimator, rows_of
from twin.results.scores.channels import Means, number
from twin.results.scores.findings import finding_scores
from twin.results.scores.harmonics import harmonic_scores
from twin.results.scores.held_out import add_to_quantities, held_out_scores
from twin.results.scores.recording import recording_scores
from twin.results.scores.timeline import Course, windows
from twin.results.store.folder import FORMAT, read_run


def compute_metrics(folder: Path) -> dict[str, Any]:
    run, reader = read_run(folder), Reader(folder)
    scenario, channels, groups = run["scenario"], reader.channels, by_quantity(reader.channels)
    wait_s, troubles = parse_duration(scenario["estimation"]["wait"]), windows(scenario)
    # A recording has had its own troubles, which are the scenario's only if it is a run's.
    labelled = run.get("replay", {}).get("labelled", True)
    troubles = [each for each in troubles if labelled or each["kind"] == "event"]
    nis, last_s = _consistency(reader)
    sensed, delivery, disorder_s = _samples(reader, wait_s, run["lag_s"], last_s + wait_s)
    measured = sensed.counts["lost"] > 0
    measured &= ~np.isin(channels, run.get("hold_out", {}).get("channels", []))

    means: dict[int, Means] = defaultdict(lambda: Means(len(channels)))
    courses: dict[int, Course] = defaultdict(lambda: Course(channels))
    samples = Lookup(reader.pieces("measurements"), slack_s=disorder_s)
    for piece in reader.with_truth("estimates"):
        series = channel_scores.series(reader, piece, samples, wait_s)
        for estimator, own in by_estimator(piece):
            own_series = {name: values[own] for name, values in series.items()}
            for name, values in own_series.items():
                means[estimator].add(name, piece["channel"][own], values)
            if reader.has_truth:
                courses[estimator].add(piece["time"][own], piece["channel"][own], own_series)
    faults = reader.pieces("measurements", "time", "channel", "fault") if labelled else iter(())
    flags = _flags(reader, Lookup(faults, slack_s=disorder_s), means)

    if not labelled:
        for each in flags.values():
            each |= dict.fromkeys(("faulty", "precision", "recall", "false_alarms"))

    estimators, findings = {}, finding_scores(folder, run, int(measured.sum()))
    for name in dict.fromkeys(scenario["estimators"]):
        own_number, record = (
            reader.names["estimator"].get(name, -1),
            run["estimators"].get(name, {}),
        )
        own_means = means[own_number]
        estimators[name] = {
            **{key: record.get(key) for key in ("failed", "samples", "events")},
            "quantities": {
                q.name: {"unit": q.unit, **channel_scores.of_quantity(own_means, rows, measured)}
                for q, rows in groups.items()
            },
            "error_ratio": courses[own_number].error_ratios(),
            "nis": nis.get(own_number, {}),
            "bad_data": flags.get(own_number),
            "faults": courses[own_number].around(troubles),
            "findings": findings.get(name),
            "harmonics": harmonic_scores(own_means, reader, measured, scenario),
            "channels": channel_scores.of_channels(own_means, channels, measured),
        }
    if held_out := held_out_scores(folder, run):
        add_to_quantities(estimators, held_out)
    more = {"held_out": held_out} if held_out else {}
    more |= {"recording": recording_scores(reader, run)} if "replay" in run else {}
    return {
        "format": FORMAT,
        "truth": scenario["truth"],
        "finished": run["finished"],
        "yardsticks": [name for name in run.get("yardsticks", ()) if name in estimators],
        "wait_s": wait_s,
        "windows": troubles,
        "delivery": delivery,
        "measurements": {
            q.name: {
                "unit": q.unit,
                "samples": int(sensed.counts["lost"][rows].sum()),
                "lost": int(sensed.totals["lost"][rows].sum()),
                "rmse": number(np.sqrt(sensed.pooled("square", rows))),
            }
            for q, rows in groups.items()
            if sensed.counts["lost"][rows].any()
        },
        "estimators": estimators,
        **more,
    }


def _consistency(reader: Reader) -> tuple[dict[int, dict[str, float]], float]:
    """Each estimator's mean NIS for one sample, by network, and the time of the last estimate."""
    sums: dict[tuple[int, int], Any] = defaultdict(lambda: np.zeros(2))
    last_s = -np.inf
    for piece in reader.pieces("steps"):
        last_s = max(last_s, piece["time"].max())
        known = np.isfinite(piece["nis"])
        columns = (
            piece[name][known].tolist() for name in ("estimator", "network", "nis", "samples")
        )
        for estimator, network, *both in zip(*columns, strict=True):
            sums[estimator, network] += both
    networks, found = list(reader.names["network"]), defaultdict[int, dict[str, float]](dict)
    for (estimator, network), (nis, samples) in sums.items():
        found[estimator][networks[network]] = float(nis / max(samples, 1))
    return found, last_s if np.isfinite(last_s) else np.inf


def _samples(
    reader: Reader, wait_s: float, lag_s: float, last_s: float
) -> tuple[Means, dict[str, int], float]:
    """Each channel's noise and losses, every sample's fate, and the table's disorder in time."""
    sensed, latest_s, disorder_s = Means(len(reader.channels)), -np.inf, 0.0
    fates = Counter(dict.fromkeys(("on time", "folded in", "late", "lost"), 0))
    networks = np.array([network_of(name) for name in reader.channels], dtype=str)
    estimated_s: dict[str, Any] = defaultdict(lambda: np.empty(0))  # each network's times
    for piece in reader.pieces("steps"):
        for part, code in reader.names["network"].items():
            name, times_s = network_of(part), piece["time"][piece["network"] == code]
            estimated_s[name] = np.union1d(estimated_s[name], times_s)
    for piece in reader.with_truth("measurements"):
        arrived, delay_s = np.isfinite(piece["arrival"]), piece["arrival"] - piece["time"] - 1e-6
        sensed.add("lost", piece["channel"], (~arrived).astype(float))
        sensed.add("square", piece["channel"], np.where(arrived, piece["error"] ** 2, np.nan))
        late = (delay_s > wait_s + lag_s) | (piece["arrival"] - 1e-6 > last_s)
        late |= piece["time"] + wait_s - 1e-6 > last_s  # stamped after the last estimate
        folded = delay_s > wait_s
        for name, times_s in estimated_s.items():  # a changed period stamps samples between those
            first, last = times_s.searchsorted([piece["time"].min(), piece["time"].max()])
            near_s = np.append(times_s[first : last + 1], np.inf)
            is_between = near_s[near_s.searchsorted(piece["time"])] != piece["time"]
            folded |= (networks == name)[piece["channel"]] & is_between
        fate = np.select([~arrived, late, folded], [3, 2, 1], 0)
        fates.update(dict(zip(fates, np.bincount(fate, minlength=4).tolist(), strict=True)))
        so_far_s = np.maximum(np.maximum.accumulate(piece["time"]), latest_s)
        latest_s, disorder_s = so_far_s[-1], max(disorder_s, (so_far_s - piece["time"]).max())
    return sensed, dict(fates), disorder_s


def _flags(
    reader: Reader, samples: Lookup, means: Mapping[int, Means]
) -> dict[int, dict[str, Any]]:
    """How well flags match the faulty samples. It also adds the innovations to ``means``."""
    counts: dict[int, Any] = defaultdict(lambda: np.zeros(4, dtype=int))
    for piece in reader.pieces("innovations"):
        sample, present = samples.rows(piece, "fault")
        outcome = 2 * piece["flagged"] + (present & (sample["fault"] >= 0))
        for estimator, own in by_estimator(piece):
            rows = rows_of(piece, own)
            # At time zero there is nothing to predict from, and only some estimators try.
            squares = np.where(rows["time"] > 0, rows["value"] ** 2, np.nan)
            means[estimator].add("innovation square", rows["channel"], squares)
            if (judged := rows["flagged"] >= 0).any():
                counts[estimator] += np.bincount(outcome[own][judged], minlength=4)
    found = {}
    for estimator, each in counts.items():
        passed, missed, false, caught = each.tolist()
        found[estimator] = {
            "flagged": caught + false,
            "faulty": caught + missed,
            "precision": caught / (caught + false) if caught + false else None,
            "recall": caught / (caught + missed) if caught + missed else None,
            "false_alarms": 1000 * false / (passed + false) if passed + false else None,
        }
    return found
