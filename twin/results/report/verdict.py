"""The answer that the report opens with: which estimator tracked best, and where each failed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from twin.clock import format_duration
from twin.estimation.checks import is_failure
from twin.results.report.accuracy import Accuracy
from twin.results.report.survey import Survey
from twin.results.report.windows import Window
from twin.results.scores.ranking import MOST_RATIO, TIE, overall, shared, to_lowest
from twin.results.scores.summary import (
    SCORE_NAMES,
    YARDSTICK,
    counted,
    figure,
    is_yardstick,
    ranked_by,
)

NOTABLE_RISE = 2.0
LEAST_COVERAGE = 0.8


class Finding(NamedTuple):
    label: str
    text: str
    channel: int | None = None  # where to look


class Standing(NamedTuple):
    estimator: int
    name: str
    failed: bool
    yardstick: bool
    ratio: float | None  # of its error to the lowest, over all quantities
    findings: list[Finding]


class Verdict:
    def __init__(
        self,
        metrics: Mapping[str, Any],
        survey: Survey,
        accuracy: Accuracy,
        windows: Sequence[Window],
    ) -> None:
        self._metrics, self._survey, self._windows = metrics, survey, windows
        self._errors, self._peaks = accuracy.by_channel(), accuracy.peaks()
        self._key = ranked_by(metrics)
        self.score = SCORE_NAMES[self._key]
        self._ratios = to_lowest(metrics)
        self._shared, self._overall = shared(self._ratios), overall(self._ratios)
        self.standings = sorted(
            (self._standing(number, name) for number, name in enumerate(survey.estimators)),
            key=lambda each: (each.yardstick, each.failed, each.ratio or np.inf),
        )
        self.headline, self.reason = self._answer()

    def _answer(self) -> tuple[str, str]:
        ranked = [(each.name, each.ratio) for each in self.standings if each.ratio]
        if not self.standings:
            return "No estimator ran", "The plots show the simulation and its sensors."
        if all(each.yardstick for each in self.standings):
            return "Only the yardstick ran", "Add an estimator to measure against it."
        if all(each.failed or each.yardstick for each in self.standings):
            return "No estimator finished", "The plots show each one until it stopped."
        if not ranked:
            return "There is nothing to score", "No estimate has a value to be compared with."
        best, least = ranked[0]
        if len(ranked) == 1:
            return f"{best} is the only estimator scored", "Run several to compare them."
        wins = sum(self._ratios[best].get(each, np.inf) <= TIE for each in self._shared)
        if len(tied := [name for name, ratio in ranked if ratio <= least * TIE]) > 1:
            names = f"{', '.join(tied[:-1])} and {tied[-1]}"
            return f"{names} tie for best", f"Over all quantities their {self.score} is the same."
        second, ratio = ranked[1]
        lead = f"Next is {second}, with {_times(ratio / least)} its error overall."
        reason = f"It has the lowest {self.score} in {wins} of {len(self._shared)} quantities. "
        if self._key == "rmse":
            return f"{best} tracked best", reason + lead
        if self._key == "held_out_rmse":
            return f"{best} estimated the held-out sensors best", reason + lead
        return f"{best} predicted the measurements best", f"There is no truth. {reason}{lead}"

    def _standing(self, number: int, name: str) -> Standing:
        record, ratios = self._metrics["estimators"][name], self._ratios.get(name, {})
        yardstick = is_yardstick(self._metrics, name)
        if record["failed"]:
            findings = [Finding("Failed", str(record["failed"]))]
        elif yardstick:
            findings = [Finding("Yardstick", YARDSTICK), *_failed_checks(record)]
        else:
            findings = [
                *_failed_checks(record),
                *self._weakest(number, ratios),
                *self._worst_step(number),
                *_worst_fault(record),
                *_misleading(record["quantities"]),
            ]
        ratio = self._overall.get(name)
        return Standing(number, name, bool(record["failed"]), yardstick, ratio, findings)

    def _worst_channel(self, estimator: int, quantity: int) -> int | None:
        errors = np.where(self._survey.quantity == quantity, self._errors[estimator], np.nan)
        return int(np.nanargmax(errors)) if np.isfinite(errors).any() else None

    def _weakest(self, estimator: int, ratios: Mapping[str, float]) -> Iterator[Finding]:
        names = [each.name for each in self._survey.quantities]
        name = max(ratios, key=ratios.__getitem__, default=None)
        if name in names and ratios[name] > TIE:
            channel = self._worst_channel(estimator, names.index(name))
            size = f"{'over ' if ratios[name] > MOST_RATIO / TIE else ''}{_times(ratios[name])}"
            yield Finding("Weakest", f"{name}, with {size} the lowest {self.score}", channel)

    def _worst_step(self, estimator: int) -> Iterator[Finding]:
        own = {q: peak for (e, q), peak in self._peaks.items() if e == estimator and peak.usual > 0}
        if not own:
            return
        quantity = max(own, key=lambda q: own[q].error / own[q].usual)
        peak, (name, unit) = own[quantity], self._survey.quantities[quantity]
        channels = np.flatnonzero(self._survey.quantity == quantity).tolist()
        during = [
            each
            for each in self._windows
            if each.start_s <= peak.time_s <= each.end_s
            and not each.throughout
            and not each.channels.isdisjoint(channels)
        ]
        text = (
            f"{name} off by {figure(peak.error)} {unit} at {format_duration(peak.time_s)}, "
            f"{_times(peak.error / peak.usual)} its usual error"
        )
        yield Finding("Worst step", text + (f", during {during[0].name}" if during else ""))


def _failed_checks(record: Mapping[str, Any]) -> Iterator[Finding]:
    if failures := [event for event in record.get("events") or () if is_failure(event)]:
        yield Finding("Failed checks", "; ".join(counted(record, event) for event in failures))


def _worst_fault(record: Mapping[str, Any]) -> Iterator[Finding]:
    rises = [
        (each["during"] / each["before"], fault["name"], quantity, each.get("recovery_s"))
        for fault in record.get("faults") or ()
        for quantity, each in fault["quantities"].items()
        if each.get("before") and each.get("during")
    ]
    if rises and (worst := max(rises, key=lambda each: each[0]))[0] >= NOTABLE_RISE:
        rise, fault, quantity, recovery_s = worst
        text = f"the {quantity} error rose {_times(rise)} during {fault}"
        if recovery_s is not None:
            delay = f"in {format_duration(recovery_s)}" if recovery_s else "at once"
            text += f"; it recovered {delay}"
        yield Finding("Worst fault", text)


def _misleading(quantities: Mapping[str, Any]) -> Iterator[Finding]:
    def known(key: str) -> list[tuple[float, str]]:
        return [(s[key], name) for name, s in quantities.items() if s.get(key) is not None]

    coverage, name = min(known("coverage"), default=(1.0, ""))
    if coverage < LEAST_COVERAGE:
        yield Finding("Overconfident", f"its 95% band holds {coverage:.0%} of the {name} errors")
    coefficient, name = max(known("filter_coefficient"), default=(0.0, ""))
    if coefficient > 1.1:
        yield Finding("Worse than the sensors", f"{name}, filter coefficient {figure(coefficient)}")


def _times(ratio: float) -> str:
    return f"{ratio:.2f}×" if ratio < 2 else f"{ratio:.1f}×" if ratio < 10 else f"{figure(ratio)}×"
