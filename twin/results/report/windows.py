"""The faults, outages and events that the plots shade."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from twin.channels import matching
from twin.results.report.survey import Survey


class Window(NamedTuple):
    name: str
    kind: str
    start_s: float
    end_s: float
    channels: frozenset[int]
    throughout: bool  # shading the whole run would say nothing


def read_windows(metrics: Mapping[str, Any], survey: Survey) -> list[Window]:
    @cache
    def concerned(patterns: tuple[str, ...]) -> frozenset[int]:
        return frozenset(matching(patterns, survey.channels).tolist())

    windows = []
    for each in metrics.get("windows") or ():
        start_s = each["start"] or 0.0
        end_s = survey.end_s if each["end"] is None else min(each["end"], survey.end_s)
        if start_s <= survey.end_s:
            channels = concerned(("*",) if each["kind"] == "event" else tuple(each["channels"]))
            throughout = start_s <= 0 and end_s >= survey.end_s
            windows.append(Window(each["name"], each["kind"], start_s, end_s, channels, throughout))
    return windows


def packed_windows(windows: list[Window]) -> dict[str, Any]:
    """A link may go down hundreds of times, so each set of channels is written once."""
    groups = {each: n for n, each in enumerate(dict.fromkeys(w.channels for w in windows))}
    return {
        "groups": [sorted(group) for group in groups],
        "spans": [
            {
                "name": each.name,
                "kind": each.kind,
                "start": each.start_s,
                "end": each.end_s,
                "group": groups[each.channels],
                "throughout": each.throughout,
            }
            for each in windows
        ],
    }
