"""Scores of the findings, against what really happened."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from math import inf
from pathlib import Path
from statistics import fmean
from typing import Any

from twin.channels import network_of
from twin.clock import DAY_S, parse_duration
from twin.results.scores.alarms import Word, alarms_of, is_likely, unknown_kinds, words_of
from twin.results.scores.matching import Match, Outcome, Record, is_scored, names
from twin.results.store.folder import batches, whole
from twin.results.store.incidents import EXPECTED, OF_SENSORS, SWITCHINGS, Incident, Origin

PER_DAYS = 1000  # sensor-days, in which accusations are counted
LATEST = 5  # alarms that the terminal lists, where there is no truth to score them by
COUNTED = ("found", "right_kind", "right_place", "among_named")
FIGURES = ("delay_s", "start_error_s", "place_probability", "size", "true_size", "size_error")


def finding_scores(folder: Path, run: Mapping[str, Any], sensors: int) -> dict[str, dict[str, Any]]:
    """By estimator, over the time for which it made estimates."""
    events = whole(folder, "events")
    if not is_scored(run):
        return {name: _unscored(words_of(events, name)) for name in events["estimator"].unique()}
    record, last_s = Record.of(folder, run), dict[str, float]()
    for batch in batches(folder, "steps", ["estimator", "time"]):
        last_s.update(zip(batch["estimator"].to_pylist(), batch["time"].to_pylist(), strict=True))
    step_s = min(run["usual_period_s"].values())
    end_s = parse_duration(run["scenario"]["duration"])
    return {
        name: scores_of(words_of(events, name), record, sensors, at_s, min(at_s + step_s, end_s))
        for name, at_s in last_s.items()
    }


def _unscored(words: Sequence[Word]) -> dict[str, Any]:
    alarms = alarms_of(words)
    raised, reported = [each.lead for each in alarms if each.is_raised], {w.key for w in words}
    return {
        "reported": len(reported),
        "withdrawn": len(reported) - sum(len(each.rivals) for each in alarms),
        "alarms": len(raised),
        "latest": [word._asdict() for word in raised[-LATEST:]],
    }


def scores_of(
    words: Sequence[Word], record: Record, sensors: int, last_s: float, end_s: float
) -> dict[str, Any]:
    """What happens after the last estimate cannot be found. That one holds until ``end_s``."""
    matches = record.matches(alarms_of(words))
    standing = {word.key for match in matches for word in match.alarm.rivals}
    withdrawn = [word for word in words if word.key not in standing]
    expected: dict[str | None, list[Incident]] = defaultdict(list)
    for each in record.incidents:
        if each.origin in EXPECTED and each.time <= last_s:
            expected[each.cause].append(each)
    listed = [_of_incident(rows, matches, words, standing) for rows in expected.values()]
    found = [each for each in listed if each["found"]]
    leads = (match.alarm.lead for match in matches if match.alarm.is_raised)
    accused = _sensor_days(word for word in leads if record.is_sound(word))
    for_a_while = _sensor_days(w for w in withdrawn if is_likely([w]) and record.is_sound(w))
    days = (sensors * end_s - _unsound_s(record.incidents, end_s)) / DAY_S
    return {
        "reported": len({word.key for word in words}),
        "withdrawn": len({word.key for word in withdrawn}),
        "expected": len(listed),
        **{key: sum(each[key] for each in found) for key in COUNTED},
        "delay_s": _mean(each["delay_s"] for each in found),
        "size_error": _mean(each["size_error"] and abs(each["size_error"]) for each in found),
        "sized": sum(each["size_error"] is not None for each in found),
        "false_alarms": sum(match.outcome == Outcome.FALSE for match in matches),
        "accused": len(accused),
        "accused_for_a_while": len(for_a_while - accused),
        "sensor_days": days,
        "accused_per_1000_days": PER_DAYS * len(accused) / days if days > 0 else None,
        "unknown_kinds": unknown_kinds(words),
        "incidents": listed,
    }


def _of_incident(
    rows: Sequence[Incident],
    matches: Sequence[Match],
    words: Sequence[Word],
    standing: set[tuple[str, str, float]],
) -> dict[str, Any]:
    """One event or fault of the scenario, which may have hit several elements."""
    first = rows[0]
    about = {
        "cause": first.cause,
        "kind": first.kind,
        "elements": [each.element for each in rows],
        "start": first.time,
    }
    own = [
        (match.alarm, match.incident)
        for match in matches
        if match.incident
        and (match.incident.cause, match.incident.origin) == (first.cause, first.origin)
    ]
    if not own:
        return about | dict.fromkeys(COUNTED, False) | dict.fromkeys(FIGURES)

    def is_true(word: Word) -> bool:
        return any(names(word, each) for each in rows)

    alarm, incident = min(own, key=lambda pair: (not is_true(pair[0].lead), pair[0].since))
    sized = next((word for word in alarm.rivals if word.kind == first.kind), None)
    size = sized.size if sized and first.kind not in SWITCHINGS else None
    true_size = incident.size if first.kind not in SWITCHINGS else None
    credited = {word.key for each, _ in own for word in each.claims}
    # Of the withdrawn findings, those that may have been earlier words on this one.
    trail = [
        word
        for word in words
        if word.key in credited
        or (word.key not in standing and word.since >= first.time and _is_like(word, rows))
    ]
    needs_place = first.origin == Origin.FAULT
    return about | {
        "found": True,
        "right_kind": alarm.lead.kind == first.kind,
        "right_place": is_true(alarm.lead),
        "among_named": any(map(is_true, alarm.rivals)),
        "delay_s": max(_raised_since(trail, rows if needs_place else ()) - first.time, 0.0),
        "start_error_s": alarm.lead.start - first.time,
        "place_probability": min(sum(w.probability for w in alarm.rivals if is_true(w)), 1.0),
        "size": size,
        "true_size": true_size,
        "size_error": size / true_size - 1 if size is not None and true_size else None,
    }


def _is_like(word: Word, rows: Sequence[Incident]) -> bool:
    if any(names(word, each) for each in rows):
        return True
    first = rows[0]
    is_same_sort = word.accuses if first.origin == Origin.FAULT else word.kind == first.kind
    return is_same_sort and any(network_of(word.element) == network_of(e.element) for e in rows)


def _raised_since(trail: Sequence[Word], places: Sequence[Incident]) -> float:
    """Since when an alarm has stood without a break, however it was revised. If there are
    ``places``, it must have named one of them."""
    stands: dict[tuple[str, str, float], Word] = {}
    since_s = inf
    for time_s, said in groupby(trail, lambda word: word.time):
        stands |= {word.key: word for word in said}
        words = [word for word in stands.values() if word.probability]
        is_named = not places or any(names(word, each) for word in words for each in places)
        since_s = min(since_s, time_s) if is_named and is_likely(words) else inf
    return since_s


def _sensor_days(accusing: Iterable[Word]) -> set[tuple[str, float]]:
    """A sensor counts once a day, however often and of whatever it is accused."""
    return {(word.element, word.since // DAY_S) for word in accusing}


def _unsound_s(incidents: Sequence[Incident], end_s: float) -> float:
    """The time that sensors spent with some fault, added up over them."""
    total_s, until_s = 0.0, defaultdict[str, float](float)
    for each in sorted((e for e in incidents if e.origin in OF_SENSORS), key=lambda e: e.time):
        start_s, stop_s = max(each.time, until_s[each.element]), min(each.end or inf, end_s)
        total_s += max(stop_s - start_s, 0.0)
        until_s[each.element] = max(start_s, stop_s)
    return total_s


def _mean(values: Iterable[float | None]) -> float | None:
    known = [each for each in values if each is not None]
    return fmean(known) if known else None
