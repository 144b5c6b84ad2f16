"""The report's account of what the estimators found, beside what really happened."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twin.clock import format_duration
from twin.results.report.export import Cell, Figure, Table, percent
from twin.results.report.wording import capital, chance, sentence, when
from twin.results.scores.alarms import Alarm, alarms_of, words_of
from twin.results.scores.matching import Match, Outcome, Record, is_scored
from twin.results.store.folder import whole
from twin.results.store.incidents import Incident, Origin

MOST_ALARMS = 1000  # on the page, over all estimators
MOST_RIVALS = 4  # that a table names
SUMMARY = {
    "Found": lambda own: Figure(f"{own['found']} of {own['expected']}"),
    "Right place": lambda own: own["right_place"] if own["found"] else None,
    "Among named": lambda own: own["among_named"] if own["found"] else None,
    "Right kind": lambda own: own["right_kind"] if own["found"] else None,
    "Mean delay": lambda own: _delay(own["delay_s"]),
    "Size error": lambda own: percent(own["size_error"]),
    "False alarms": lambda own: own["false_alarms"],
    "Sound sensors accused": lambda own: own["accused"],
    "Per 1000 sensor-days": lambda own: own["accused_per_1000_days"],
    "Withdrawn": lambda own: own["withdrawn"] or None,
}


class Findings:
    """``listed`` has each alarm with its estimator, by start. Without a truth none is scored."""

    def __init__(self, folder: Path, run: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        self._run, self._metrics, events = run, metrics, whole(folder, "events")
        self.estimators = [n for n in metrics["estimators"] if events["estimator"].eq(n).any()]
        self.record = Record.of(folder, run) if self.estimators and is_scored(run) else None
        every = []
        for name in self.estimators:
            alarms = alarms_of(words_of(events, name))
            unscored = [Match(alarm, Outcome.UNSCORED) for alarm in alarms]
            every += [(name, m) for m in (self.record.matches(alarms) if self.record else unscored)]
        every.sort(key=lambda pair: (self.is_minor(pair[1]), -pair[1].alarm.lead.start))
        self.left_out = max(len(every) - MOST_ALARMS, 0)
        self.listed = sorted(every[:MOST_ALARMS], key=lambda pair: pair[1].alarm.lead.start)

    def is_minor(self, match: Match) -> bool:
        """Whether it is unlikely, or is about what a plant does all day."""
        if not self.record:
            return not match.alarm.is_raised
        is_routine = match.incident is not None and match.incident.origin == Origin.PLANT
        return is_routine or match.outcome == Outcome.UNSCORED

    def tables(self) -> dict[str, Table]:
        found = {
            "finding-scores": summary_table(self._metrics),
            "incidents": self._incidents(),
            "findings": self._alarms(minor=False),
            "minor-findings": self._alarms(minor=True),
        }
        return {name: table for name, table in found.items() if table.rows}

    def _alarms(self, *, minor: bool) -> Table:
        rows: list[list[Cell]] = [
            [
                Figure(when(self._run, (lead := match.alarm.lead).start)),
                Figure(when(self._run, match.alarm.since)),
                name if self.estimators[1:] else None,
                capital(sentence(lead.kind, lead.element, lead.size)),
                Figure(chance(lead.probability)),
                rivals_of(match.alarm),
                judgement(match) if self.record else None,
            ]
            for name, match in self.listed
            if self.is_minor(match) == minor
        ]
        headings = ["Start", "Reported", "Estimator", "Finding", "Probability", "Or else"]
        return Table([*headings, "In truth"], rows)

    def _incidents(self) -> Table:
        """Each event and fault of the scenario, with the estimators side by side."""
        first = {each.cause: each for each in reversed(self.scripted()) if each.cause}
        rows: list[tuple[float, list[Cell]]] = []
        for name, own in scored(self._metrics).items():
            for each in own["incidents"]:
                more = len(each["elements"]) - 1
                said = told(first[each["cause"]]) + f", and likewise {more} more" * bool(more)
                cells = [
                    Figure(when(self._run, each["start"])),
                    *(each["cause"], capital(said), name if self.estimators[1:] else None),
                    _result(each),
                    _delay(each["delay_s"]),
                    None if each["size_error"] is None else Figure(f"{each['size_error']:+.0%}"),
                ]
                rows.append((each["start"], cells))
        rows.sort(key=lambda row: (row[0], row[1][1]))
        headings = ["Start", "Table", "What happened", "Estimator", "Result", "Delay", "Size error"]
        return Table(headings, [cells for _, cells in rows])

    def scripted(self) -> list[Incident]:
        """The starts of the scenario's events and faults."""
        origins = (Origin.EVENT, Origin.ANNOUNCED, Origin.FAULT)
        return [e for e in self.record.incidents if e.origin in origins] if self.record else []


def scored(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The scores of the estimators that reported any finding, where there is a truth."""
    found = {name: own.get("findings") or {} for name, own in metrics["estimators"].items()}
    return {name: own for name, own in found.items() if own.get("reported") and "found" in own}


def summary_table(metrics: Mapping[str, Any]) -> Table:
    rows = [[n, *(cell(own) for cell in SUMMARY.values())] for n, own in scored(metrics).items()]
    return Table(["Estimator", *SUMMARY], rows)


def told(incident: Incident) -> str:
    return sentence(incident.kind, incident.element, incident.size)


def rivals_of(alarm: Alarm) -> str | None:
    rivals = [word for word in alarm.rivals if word is not alarm.lead]
    named = [
        f"{sentence(word.kind, word.element, word.size)} ({chance(word.probability)})"
        for word in rivals[:MOST_RIVALS]
    ]
    more = [f"{len(rivals) - MOST_RIVALS} more"] * (len(rivals) > MOST_RIVALS)
    return capital("; ".join(named + more)) or None


def judgement(match: Match) -> str:
    if match.incident:
        return capital(
            "wrong place: " * (match.outcome == Outcome.MISPLACED) + told(match.incident)
        )
    return "False alarm" if match.outcome == Outcome.FALSE else "Not scored"


def _result(scores: Mapping[str, Any]) -> str:
    if not scores["found"]:
        return "Missed"
    place = "Found" if scores["right_place"] else "Found, at the wrong place"
    if scores["among_named"] and not scores["right_place"]:
        place = f"Found, with {chance(scores['place_probability'])} for the true place"
    return place + ("" if scores["right_kind"] else ", as another kind")


def _delay(delay_s: float | None) -> Figure | None:
    """A mean is rounded to seconds, unless it is shorter than a minute."""
    if delay_s is None:
        return None
    return Figure(format_duration(round(delay_s, 0 if delay_s >= 60 else 3)))
