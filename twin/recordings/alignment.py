"""Puts a recording on the scenario's sampling times, and counts all that this changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from twin.arrays import Floats
from twin.clock import TICKS_PER_S, format_duration, seconds, ticks
from twin.errors import InputError
from twin.recordings.reader import COLUMNS, Recorded
from twin.scenario.study import MAX_STEPS, Study
from twin.sensing.accuracy import LastingErrors
from twin.sensing.data_sheet import DataSheets

NEAR = 0.25  # of its period: how far a stamp may be moved
STRAY = 20  # a gap this many times as long as all the rest comes from a wrong stamp


class Aligned(NamedTuple):
    samples: pd.DataFrame  # by time; those before zero are the history
    duration_s: float
    start: pd.Timestamp | None  # the date of time zero
    counts: dict[str, int]
    warnings: list[str]


def align(recorded: Recorded, study: Study) -> Aligned:
    samples, start = recorded.samples.astype({"channel": object}), None
    periods_s = {probe.channel: probe.period_s for probe in study.probes}
    samples["period"] = samples["channel"].map(periods_s).astype(float)
    if not recorded.is_ours:
        samples = samples[samples["value"].notna() | samples["lost_by"].notna()].copy()
    _check_span(recorded, np.unique(samples["time"]), min(periods_s.values()))
    if recorded.midnight is not None:
        zero_s = _zero_s(samples, study.scenario.history)
        samples[["time", "arrival"]] -= zero_s
        start = recorded.midnight + pd.Timedelta(seconds=zero_s)
    counts, warnings = dict[str, int](), []
    if not recorded.is_ours:
        read = len(samples)
        samples = _on_grid(samples, counts)
        if samples.empty:
            raise InputError(
                f"{recorded.name}: no stamp is near a multiple of its sensor's period; set the "
                "sensors' period to that of the recording"
            )
        if 2 * counts["between sampling times, and left out"] > read:
            warnings.append(
                f"{recorded.name}: most samples lie between the sampling times; to use them, set "
                "the sensors' period to that of the recording"
            )
    if samples["time"].max() < 0:
        raise InputError(
            f"{recorded.name}: spans {format_duration(np.ptp(samples['time']))}, which leaves "
            f"nothing after the history of {format_duration(study.scenario.history)}; shorten "
            "that, as with --set history=1d"
        )
    duration_s = _duration_s(study, samples["time"].max(), recorded.midnight is None)
    if not recorded.is_ours:
        samples = _with_gaps(samples, periods_s, counts)
        if 2 * counts["missing"] > len(samples):
            warnings.append(
                f"{recorded.name}: most sampling times have no sample; give the scenario the "
                "recording's sensors and periods"
            )
    if silent := sorted(set(periods_s) - set(samples.dropna(subset="value")["channel"])):
        more = f" and {len(silent) - 1} more measured channels" if len(silent) > 1 else ""
        warnings.append(f"{recorded.name}: has no sample of {silent[0]}{more}")
    samples = samples.sort_values("time", kind="stable", ignore_index=True)
    unstated = samples["value"].notna() & ~(samples["sigma"] > 0)
    counts["given the scenario's σ"] = int(unstated.sum())
    if unstated.any():
        samples["sigma"] = samples["sigma"].mask(unstated, _sigmas(samples, study))
    counts = {cause: count for cause, count in counts.items() if count}
    return Aligned(samples[COLUMNS], duration_s, start, counts, warnings)


def _check_span(recorded: Recorded, times_s: Floats, period_s: float) -> None:
    edges_s = times_s if recorded.midnight is not None else np.union1d(times_s, [0.0])
    gaps_s, span_s = np.diff(edges_s, append=edges_s[-1]), np.ptp(edges_s)
    widest = int(gaps_s.argmax())
    if gaps_s[widest] > max(STRAY * (span_s - gaps_s[widest]), 1000 * period_s):
        before, after = (
            f"{each:.12g} s"
            if recorded.midnight is None
            else str(recorded.midnight + pd.Timedelta(seconds=each))
            for each in edges_s[widest : widest + 2]
        )
        raise InputError(
            f"{recorded.name}: has nothing from {before} to {after}; correct or remove the stray "
            "stamps. Times in seconds count from zero"
        )
    if span_s / period_s > MAX_STEPS:
        raise InputError(
            f"{recorded.name}: spans {span_s / period_s:,.0f} sampling periods, above the limit "
            f"of {MAX_STEPS:,}; replay a part of it"
        )


def _zero_s(samples: pd.DataFrame, history_s: float) -> float:
    """The sampling time of the slowest sensors at which the history ends."""
    shortest_s, period_s = samples["period"].min(), samples["period"].max()
    slow_s = samples.loc[samples["period"] == period_s, "time"].to_numpy()
    turn = np.exp(2j * np.pi * slow_s / period_s).mean()
    # Stamps that are spread over the whole period, as of a faster recording, have no phase.
    phase_s = np.angle(turn) / (2 * np.pi) * period_s if abs(turn) > 0.5 else slow_s.min()
    if abs(offset_s := (phase_s + shortest_s / 2) % shortest_s - shortest_s / 2) < shortest_s / 10:
        phase_s -= offset_s  # a logger's delay, or jitter around the clock's own marks
    end_s = samples["time"].min() + history_s + NEAR * shortest_s
    return seconds(ticks(phase_s + (end_s - phase_s) // period_s * period_s))


def _on_grid(samples: pd.DataFrame, counts: dict[str, int]) -> pd.DataFrame:
    """Each sampling time gets the nearest sample, if one is near."""
    single = samples.sort_values("arrival", kind="stable").drop_duplicates(["time", "channel"])
    grid_s = (
        np.rint(np.rint(single["time"] / single["period"]) * single["period"] * TICKS_PER_S)
        / TICKS_PER_S
    )
    offset_s = single["time"] - grid_s
    moved = single.assign(
        time=grid_s + 0.0,
        arrival=grid_s + (single["arrival"] - single["time"]).clip(lower=0),  # the delay is kept
        offset=offset_s.abs(),
    )
    near = moved[moved["offset"] <= NEAR * moved["period"]].sort_values("offset", kind="stable")
    kept = near.drop_duplicates(["time", "channel"]).sort_index()
    counts["repeated, and used once"] = len(samples) - len(single)
    counts["between sampling times, and left out"] = len(single) - len(kept)
    counts["moved to the nearest sampling time"] = int((kept["offset"] > 5e-4).sum())
    return kept


def _duration_s(study: Study, last_s: float, in_seconds: bool) -> float:
    """To the last sample's estimate; but a recording of this very run ends as the run does."""
    duration_s, wait_s = study.scenario.duration, study.scenario.estimation.wait
    periods_s = [probe.period_s for probe in study.probes]
    if in_seconds and last_s < duration_s <= last_s + max(periods_s):
        return duration_s
    return seconds(ticks(last_s + wait_s + min(periods_s)))


def _with_gaps(
    samples: pd.DataFrame, periods_s: dict[str, float], counts: dict[str, int]
) -> pd.DataFrame:
    """A row for each sample that is missing, so that it is counted and drawn as lost."""
    first, last = ticks(min(samples["time"].min(), 0)), ticks(samples["time"].max())
    present = dict(list(samples.groupby("channel")["time"]))
    gaps = []
    for channel, period_s in periods_s.items():
        period = ticks(period_s)
        due_s = np.arange(first + -first % period, last + 1, period) / TICKS_PER_S
        gaps.append(pd.DataFrame({"time": np.setdiff1d(due_s, present.get(channel, []))}))
        gaps[-1] = gaps[-1].assign(channel=channel, lost_by="recording")
    counts["missing"] = sum(map(len, gaps))
    return pd.concat([samples, *filter(len, gaps)], ignore_index=True)


def _sigmas(samples: pd.DataFrame, study: Study) -> Floats:
    """As the data sheets give them. Real sensors need no ``sigma_error`` to make that wrong."""
    wide = samples.pivot_table("value", "time", "channel", "first", dropna=False)
    wide = wide.reindex(index=samples["time"].unique(), columns=study.measured)
    # A phasor's size needs both parts, so a missing one is taken as it last was.
    scans = zip(wide.ffill().fillna(0.0).to_numpy(), wide.notna().to_numpy(), strict=True)
    sheets = DataSheets(study.probes, LastingErrors(study.probes, study.scenario.seed))
    sigmas = np.array([sheets.stated_sigma(values, present) for values, present in scans])
    return sigmas[
        wide.index.get_indexer(samples["time"]), wide.columns.get_indexer(samples["channel"])
    ]
