"""Feeds an estimator with whatever samples have arrived, in the order of their stamps."""

import copy
import time
from bisect import bisect_right, insort
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from twin.channels import network_of
from twin.clock import seconds, stamp_of, ticks
from twin.estimation.findings import Finding, Journal, checked_findings
from twin.estimation.protocol import Estimate, Estimator, Readings, Setup

Samples = Mapping[str, Sequence[Any]]  # the columns time, channel, value and sigma


def is_valid(value: float | None, sigma: float | None) -> bool:
    return value is not None and sigma is not None and -inf < value < inf and 0 < sigma < inf


class Published(NamedTuple):
    estimate: Estimate
    readings: Readings


class Agent:
    """The estimate for a time is published ``wait_s`` later. Samples that miss it by no more than
    ``lag_s`` are still folded in at their own time.

    For that the agent keeps a copy of the estimator from before each step, and runs it again from
    there. Estimates that are already published stay as they were, but findings are corrected.
    """

    def __init__(
        self,
        estimator: Estimator,
        setup: Setup,
        periods_s: Mapping[str, Collection[float]],
        wait_s: float = 0.0,
        lag_s: float = 0.0,
    ) -> None:
        self.estimator, self.wait, self.lag = estimator, ticks(wait_s), ticks(lag_s)
        self.periods = {
            name: {ticks(period) for period in periods_s[network_of(name)]}
            for name in setup.networks
        }
        self.place = {
            channel: (name, row)
            for name, view in setup.networks.items()
            for row, channel in enumerate(view.model.channels)
        }
        self.held_out = setup.held_out
        self.counts: Counter[str] = Counter()
        self.busy_s = 0.0
        self.findings: list[Finding] = []  # what the last estimate added, changed or withdrew
        self._journal = Journal()
        # By stamp, network and row: the value and σ, as one number that NumPy reads quickly.
        self._samples: dict[int, dict[str, dict[int, complex]]] = {}
        self._before: dict[int, Estimator] = {}  # by the stamp that it was about to take
        self._done = -1  # the stamp of the last estimate
        self._redo: int | None = None  # the earliest stamp that has gained a sample since
        self._stamps: list[int] = []  # of ``_samples``, in order
        self._unused: Counter[int] = Counter()  # samples that no estimate has had yet, by stamp

    def due(self, tick: int) -> list[str]:
        return [
            name for name, periods in self.periods.items() if any(tick % p == 0 for p in periods)
        ]

    def receive(self, samples: Samples, now_s: float) -> None:
        """Samples have arrived by now, or when their column ``arrival`` says."""
        columns = [samples[name] for name in ("time", "channel", "value", "sigma")]
        arrivals_s = samples.get("arrival") or [now_s] * len(columns[0])
        longest_s = seconds(self.wait + self.lag) + 1e-6
        settled = max(self._done - self.lag, -1)
        place, taken = self.place.get, []
        periods = set[int]().union(*self.periods.values())
        stamps = {time_s: stamp_of(time_s, periods) for time_s in set(columns[0])}
        for time_s, channel, value, sigma, arrival_s in zip(*columns, arrivals_s, strict=True):
            tick = stamps[time_s]
            if channel in self.held_out:
                self.counts["held out"] += 1
            elif (found := place(channel)) is None:
                self.counts["unknown channel"] += 1
            elif not is_valid(value, sigma):
                self.counts["invalid"] += 1
            elif tick <= settled or arrival_s - time_s > longest_s:
                self.counts["late"] += 1
            else:
                network, row = found
                stamped = (self._samples.get(tick) or self._at(tick)).setdefault(network, {})
                if row in stamped:
                    self.counts["duplicate"] += 1
                else:
                    stamped[row] = complex(value, sigma)
                    taken.append(tick)
        self._unused.update(taken)
        if taken and (first := min(taken)) <= self._done:
            self._redo = min(first, self._done if self._redo is None else self._redo)

    def estimate(self, tick: int) -> dict[str, Published]:
        """The networks that are due at this time, from all samples stamped up to it."""
        started = time.perf_counter()
        self._at(tick)
        first = self._done + 1 if self._redo is None else self._redo
        if rewound := [stamp for stamp in self._before if stamp >= first]:
            self.estimator = self._before[min(rewound)]
        for stamp in self._stamps[
            bisect_right(self._stamps, first - 1) : bisect_right(self._stamps, tick)
        ]:
            self.counts["used"] += self._unused.pop(stamp, 0)
            if self.lag:
                self._before[stamp] = copy.deepcopy(self.estimator)
            arrived = self._samples[stamp]
            readings = {
                name: _readings(arrived.get(name, {}))
                for name in self.periods
                if name in arrived or name in self.due(stamp)
            }
            estimates = self.estimator.step(seconds(stamp), readings)
            found = [each for own in estimates.values() for each in own.findings]
            self._journal.note(stamp, checked_findings(found))
        self._done, self._redo = tick, None
        self.findings = self._journal.news(tick - self.lag)
        settled = bisect_right(self._stamps, tick - self.lag)
        for stamp in self._stamps[:settled]:
            del self._samples[stamp]
            self._before.pop(stamp, None)
        del self._stamps[:settled]
        self.busy_s = time.perf_counter() - started
        return {name: Published(estimates[name], readings[name]) for name in self.due(tick)}

    def _at(self, tick: int) -> dict[str, dict[int, complex]]:
        if tick not in self._samples:
            insort(self._stamps, tick)
        return self._samples.setdefault(tick, {})


def _readings(arrived: Mapping[int, complex]) -> Readings:
    rows, both = np.fromiter(arrived, np.intp), np.fromiter(arrived.values(), complex)
    order = rows.argsort()  # so that the order of arrival leaves no trace, not even in rounding
    return Readings(rows[order], both.real[order], both.imag[order])
