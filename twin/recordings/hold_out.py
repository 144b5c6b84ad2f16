"""Hides sensors from the estimators, so that their readings can check the estimates."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from twin.channels import matching
from twin.errors import InputError, Problems, listed, suggest
from twin.scenario.sites.power import reads_angle
from twin.scenario.study import Study
from twin.sensing.accuracy import LastingErrors
from twin.sensing.probe import phasor_partners

GROUPINGS = ("channel", "device", "pattern")
NO_CLOCK = "without it no phasor is left to tell the angle of the grid against the clock"


class Group(NamedTuple):
    """Channels that are held out together."""

    name: str
    channels: tuple[str, ...]


def without(study: Study, group: Group) -> Study:
    """The same study, whose estimators get nothing from the group's channels."""
    hidden = copy.copy(study)
    hidden.held_out, hidden.notes = frozenset(group.channels), list(study.notes)
    return hidden


def patterns_of(given: object) -> list[str]:
    if given is None:
        return []
    patterns = (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    if not all(isinstance(each, str) for each in patterns):
        raise InputError('hold_out: give patterns as text, such as ["gas/node/3/pressure"]')
    return list(dict.fromkeys(str(each).strip() for each in patterns))


def groups_of(study: Study, patterns: Sequence[str], each: str | None) -> list[Group]:
    """One group of all that the patterns match, or one for ``each`` channel, device or pattern."""
    if each is not None and each not in GROUPINGS:
        raise InputError(f'hold_out_each: "{each}" is no grouping{suggest(str(each), GROUPINGS)}')
    if each == "pattern" and not patterns:
        raise InputError("hold_out_each: there is no pattern to take in turn; give hold_out too")
    matched, problems = dict[str, list[str]](), Problems()
    for pattern in patterns or ["*"]:
        with problems.at("hold_out"):
            matched[pattern] = _matched(study, pattern)
    problems.raise_any()
    chosen = list(dict.fromkeys(name for names in matched.values() for name in names))
    if each is None:
        matched = {", ".join(patterns): chosen}
    elif each != "pattern":
        key = {probe.channel: getattr(probe, each) for probe in study.probes}
        matched = {}
        for channel in chosen:
            matched.setdefault(key[channel], []).append(channel)
    tied, groups = _tied(study), dict[frozenset[str], Group]()
    for name, channels in matched.items():
        whole = tuple(dict.fromkeys(one for each in channels for one in (each, *tied[each])))
        if len(whole) == len(study.measured):
            raise InputError(
                f'hold_out: "{name}" is all that is measured, which leaves nothing to estimate '
                "from; hold out fewer channels"
                + ("" if each else ', or one at a time with hold_out_each = "channel"')
            )
        if not _loses_clock(study, whole):
            groups.setdefault(frozenset(whole), Group(name, whole))
        elif each and len(matched) > 1:
            study.notes.append(f"{name} is not held out: {NO_CLOCK}")
        else:
            raise InputError(f'hold_out: "{name}" cannot be scored: {NO_CLOCK}; keep one phasor')
    if not groups:
        raise InputError(f"hold_out: no {each} can be scored: {NO_CLOCK}; keep one phasor")
    asked = set(chosen)
    if added := [one for group in groups.values() for one in group.channels if one not in asked]:
        study.notes.append(
            f"held out too, as the other part of a phasor or of a complex power: {listed(added)}"
        )
    return list(groups.values())


def _matched(study: Study, pattern: str) -> list[str]:
    """By their own names, their tags, or their names in the tag map. Case does not matter, unless
    the pattern matches as it is written."""
    named = [(channel, channel) for channel in study.measured]
    named += [
        (name, channel)
        for tag in study.tags.tags
        for name in (tag.row.tag, tag.row.channel, tag.target)
        for channel in tag.channels
    ]
    names = [name for name, _ in named]
    if not len(rows := matching([pattern], names)):
        rows = matching([pattern.casefold()], [name.casefold() for name in names])
    if not len(rows):
        what = "measured channel and no tag" if study.tags.tags else "measured channel"
        raise InputError(f'"{pattern}" matches no {what}{suggest(pattern, dict.fromkeys(names))}')
    return list(dict.fromkeys(named[row][1] for row in rows))


def _loses_clock(study: Study, channels: Sequence[str]) -> bool:
    wiring = study.wiring("power")
    is_clocked = bool(study.scenario.estimation.common_angle) and reads_angle(wiring)
    return is_clocked and not reads_angle(wiring._replace(held_out=frozenset(channels)))


def _tied(study: Study) -> dict[str, tuple[str, ...]]:
    """The channels that cannot be parted from each one, as their σ would give its readings away.

    A phasor's σ is a share of its size. With a phase error, P sets the σ of Q, and Q that of P.
    """
    names, lasting = study.measured, LastingErrors(study.probes, study.scenario.seed)
    parts = phasor_partners(names)
    return {
        name: (names[parts[row]], names[lasting.other[row] if lasting.phase_std[row] else row])
        for row, name in enumerate(names)
    }
