"""Which of the things that really happened each alarm is about."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from twin.channels import network_of
from twin.estimation.findings import UNEXPLAINED
from twin.results.scores.alarms import Alarm, Word, names_of, place_of, plain_rows
from twin.results.store.folder import whole
from twin.results.store.incidents import CAPACITOR_STEP, EXPECTED, OF_SENSORS, Incident, Origin

# A start may be off by this many samples. At the usual period that is a quarter of the time between
# two switchings of a load, so a finding seldom fits one by chance.
NEAR_SAMPLES = 6
FLAGS = ("outlier", "dropout")  # of single samples, so a finding of one is not scored
# What a run draws apart from its history and its file, and so really has stepped at time zero.
DRAWN_ANEW = ("load-step", "voltage-step", "tap-step", "supply-step", UNEXPLAINED)


class Outcome(StrEnum):
    RIGHT = "right"  # the true place is among those named
    MISPLACED = "misplaced"
    FALSE = "false"
    UNSCORED = "unscored"


class Match(NamedTuple):
    alarm: Alarm
    outcome: Outcome
    incident: Incident | None = None


def is_scored(run: Mapping[str, Any]) -> bool:
    """A recording has no record of what happened, and neither has a run of an earlier release."""
    return "usual_period_s" in run and "replay" not in run


def spellings(incident: Incident) -> set[str]:
    element = incident.element
    return names_of(element) if incident.origin in OF_SENSORS else {place_of(element)}


def names(word: Word, incident: Incident) -> bool:
    """Whether a finding has the incident's place."""
    return word.accuses == (incident.origin in OF_SENSORS) and word.place in spellings(incident)


class Record:
    """What really happened in a run."""

    def __init__(self, incidents: Sequence[Incident], periods_s: Mapping[str, float]) -> None:
        self.incidents, self._periods_s = incidents, periods_s
        self._at: dict[tuple[bool, str], list[Incident]] = defaultdict(list)
        for each in incidents:
            for place in spellings(each):
                self._at[each.origin in OF_SENSORS, place].append(each)
        self._scripted = [
            each for each in incidents if each.origin not in (*OF_SENSORS, Origin.PLANT)
        ]

    @classmethod
    def of(cls, folder: Path, run: Mapping[str, Any]) -> "Record":
        rows = plain_rows(whole(folder, "incidents"), Incident._fields)
        return cls([Incident(*row) for row in rows], run["usual_period_s"])

    def matches(self, alarms: Sequence[Alarm]) -> list[Match]:
        """First each alarm gets what happened at a place that it names, about its start. An event
        that is left then takes one more: of its kind and time, or else of its kind and place."""
        found = [self._in_place(alarm) for alarm in alarms]
        taken = {_whole(each.incident) for each in found if each.incident}
        for outcome in Outcome.MISPLACED, Outcome.RIGHT:
            offers = [
                (abs(word.start - incident.time), number, incident)
                for number, match in enumerate(found)
                if match.outcome == Outcome.FALSE
                for word in match.alarm.claims
                for incident in self._further(word, outcome)
            ]
            for _, number, incident in sorted(offers, key=lambda offer: offer[:2]):
                if found[number].outcome == Outcome.FALSE and _whole(incident) not in taken:
                    found[number] = Match(alarms[number], outcome, incident)
                    taken.add(_whole(incident))
        return found

    def is_sound(self, word: Word) -> bool:
        """Whether a finding accuses a sensor that had no fault."""
        return word.accuses and word.kind not in FLAGS and not any(self._fitting(word))

    def _in_place(self, alarm: Alarm) -> Match:
        lead = alarm.lead
        if not alarm.is_raised or lead.kind in FLAGS:
            return Match(alarm, Outcome.UNSCORED)
        pairs = [(word, each) for word in alarm.claims for each in self._fitting(word)]
        if pairs:
            return Match(alarm, Outcome.RIGHT, max(pairs, key=lambda pair: _closeness(*pair))[1])
        is_excused = (lead.start <= 0 and lead.kind in DRAWN_ANEW) or (
            lead.kind == UNEXPLAINED
            and any(
                network_of(each.element) == network_of(lead.element) and self._lasts(lead, each)
                for each in self.incidents
            )
        )
        return Match(alarm, Outcome.UNSCORED if is_excused else Outcome.FALSE)

    def _fitting(self, word: Word) -> Iterator[Incident]:
        for each in self._at.get((word.accuses, word.place), ()):
            if word.since < each.time or word.kind == UNEXPLAINED:
                continue
            if word.accuses:
                fits = word.start <= (each.end or inf) + self._near_s(each)
            elif each.kind == CAPACITOR_STEP:  # which an estimator can only call a load's
                fits = self._is_near(word, each) and word.kind in ("load-step", each.kind)
            else:  # a leak is no name for a load that only switched, as they do all day
                is_named = word.kind == each.kind or each.origin != Origin.PLANT
                fits = is_named and self._is_near(word, each) and _agree(word, each)
            if fits:
                yield each

    def _further(self, word: Word, outcome: Outcome) -> Iterator[Incident]:
        for each in self._scripted:
            if word.kind != each.kind or word.since < each.time or not _agree(word, each):
                continue
            if outcome == Outcome.RIGHT:
                fits = names(word, each) and word.start <= (each.end or inf)
            else:
                fits = network_of(word.element) == network_of(each.element)
                fits &= self._is_near(word, each)
            if fits:
                yield each

    def _near_s(self, incident: Incident) -> float:
        return NEAR_SAMPLES * self._periods_s[network_of(incident.element)]

    def _is_near(self, word: Word, incident: Incident) -> bool:
        return abs(word.start - incident.time) <= self._near_s(incident)

    def _lasts(self, word: Word, incident: Incident) -> bool:
        """Whether a finding starts while an incident is new, or a scripted one in force."""
        is_moment = incident.origin in (Origin.PLANT, Origin.ENDING, Origin.ANNOUNCED)
        end_s = incident.time if is_moment else incident.end or inf
        return incident.time <= word.since and word.start <= end_s + self._near_s(incident)


def _whole(incident: Incident) -> tuple[str | None, str]:
    """What the rows of one table of the scenario share."""
    return incident.cause, incident.origin


def _agree(word: Word, incident: Incident) -> bool:
    """A line that closes is no trip, and a load that falls is none that rises."""
    return (word.size or 0.0) * (incident.size or 0.0) >= 0


def _closeness(word: Word, incident: Incident) -> tuple[Any, ...]:
    return (
        word.probability,
        word.kind == incident.kind,
        -abs(word.start - incident.time),
        incident.origin in EXPECTED,
    )
