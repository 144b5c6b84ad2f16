"""Findings as a reader takes them: rival explanations of one thing together, as one alarm."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from math import isnan
from typing import Any, NamedTuple

import pandas as pd

from twin.channels import network_of
from twin.estimation.findings import FAULT_KINDS, KINDS

LIKELY = 0.5  # an alarm is raised if it is at least as likely as not
ROUNDED = 0.02  # by which rivals' probabilities may add up to more than one
MOST_KINDS = 10  # unknown ones to warn of; an estimator may have put a number into each
DIGITS = 9  # to which sums of probabilities are compared
_PARALLEL = re.compile(r"((?:star)?\d+-(?:star)?\d+)(_\d+)")
_PART_OF_PHASOR = re.compile(r"_(re|im|mag|angle)(?=$|@h\d+$)")


class Word(NamedTuple):
    """A row of ``events.parquet``."""

    time: float
    kind: str
    element: str
    start: float
    size: float | None
    probability: float
    since: float  # when it was first reported, or first again after a withdrawal

    @property
    def key(self) -> tuple[str, str, float]:
        return self.kind, self.element, self.start

    @property
    def accuses(self) -> bool:
        return self.kind in FAULT_KINDS

    @property
    def place(self) -> str:
        return self.element if self.accuses else place_of(self.element)


@dataclass(frozen=True)
class Alarm:
    rivals: tuple[Word, ...]  # the most probable first

    @cached_property
    def lead(self) -> Word:
        """The most probable finding at the most probable place."""
        at_place: dict[str, float] = defaultdict(float)
        for word in self.rivals:
            at_place[word.place] += word.probability
        return max(self.rivals, key=lambda word: round(at_place[word.place], DIGITS))

    @cached_property
    def claims(self) -> list[Word]:
        """Those that blame a sensor, or those that blame the plant: whichever it holds likelier."""
        shares = {True: 0.0, False: 0.0}
        for word in self.rivals:
            shares[word.accuses] += word.probability
        return [word for word in self.rivals if shares[word.accuses] >= shares[not word.accuses]]

    @cached_property
    def is_raised(self) -> bool:
        return is_likely(self.rivals)

    @cached_property
    def since(self) -> float:
        return min(word.since for word in self.rivals)


def is_likely(words: Iterable[Word]) -> bool:
    return round(sum(word.probability for word in words), DIGITS) >= LIKELY


@lru_cache(maxsize=4096)
def place_of(element: str) -> str:
    """One spelling for all of an element's: a branch from either end, a generator as its bus, and
    with or without a phase and a quantity."""
    parts = element.split("/")[:3]
    if len(parts) < 3 or parts[0] != "power":
        return "/".join(parts) if len(parts) > 1 else network_of(element)
    name = parts[2].partition(".")[0].lower()
    if parts[1] == "branch":
        ends, number = found.groups() if (found := _PARALLEL.fullmatch(name)) else (name, "")
        name = "-".join(sorted(ends.split("-"))) + number
    return f"power/{'bus' if parts[1] == 'generator' else parts[1]}/{name}"


def names_of(channel: str) -> set[str]:
    """What a sensor may be called: its channel, its phasor, or the element that it is on."""
    return {channel, _PART_OF_PHASOR.sub("", channel), channel.rpartition("/")[0]}


def plain_rows(table: pd.DataFrame, columns: Sequence[str]) -> list[list[Any]]:
    """With None for null."""
    return [
        [None if isinstance(cell, float) and isnan(cell) else cell for cell in row]
        for row in zip(*(table[column].tolist() for column in columns), strict=True)
    ]


def words_of(events: pd.DataFrame, estimator: str) -> list[Word]:
    """In the order in which they were reported."""
    since: dict[tuple[Any, ...], float] = {}
    words = []
    for row in plain_rows(events[events["estimator"] == estimator], Word._fields[:-1]):
        words.append(word := Word._make([*row, since.setdefault(tuple(row[1:4]), row[0])]))
        if not word.probability:
            del since[word.key]
    return words


def alarms_of(words: Sequence[Word]) -> list[Alarm]:
    """Of the findings that stand, by their start.

    Those with one start are rivals as far as their probabilities add up to one at most. Where they
    do not, several things happened at once, and each finding joins the rivals most like it.
    """
    standing = [word for word in {word.key: word for word in words}.values() if word.probability]
    standing.sort(key=lambda word: (word.start, -word.probability))
    alarms = []
    for _, together in groupby(standing, lambda word: word.start):
        groups: list[list[Word]] = []
        room: dict[int, float] = {}  # the probability that each group leaves to further rivals
        for word in together:
            fitting = [n for n, left in room.items() if word.probability <= left + ROUNDED]
            if fitting:
                number = max(fitting, key=lambda n: _likeness(groups[n][0], word))
                groups[number].append(word)
                room[number] -= word.probability
            else:
                if word.probability < 1:  # what is certain has no rival
                    room[len(groups)] = 1 - word.probability
                groups.append([word])
        alarms += [Alarm(tuple(group)) for group in groups]
    return alarms


def unknown_kinds(words: Iterable[Word]) -> list[str]:
    return list(dict.fromkeys(w.kind for w in words if w.kind not in KINDS))[:MOST_KINDS]


def _likeness(one: Word, other: Word) -> tuple[bool, ...]:
    return (
        network_of(one.element) == network_of(other.element),
        place_of(one.element) == place_of(other.element),
        one.kind == other.kind,
    )
