"""Clocks, the check of equal results, and the lines that are printed."""

import time
from contextlib import contextmanager
from statistics import median
from unittest.mock import patch

clock = time.perf_counter


class Unequal(Exception):
    """The two sides did not do the same work, so their times say nothing."""


def timed(work, *arguments, **options):
    started = clock()
    result = work(*arguments, **options)
    return clock() - started, result


def race(contenders, cases, block):
    """Each contender's median time for a case, and its results for all cases.

    They take turns at blocks of cases, so that a slow spell of the machine hits all alike. A
    block's mean counts, so that rare costly steps do too. The first block only warms up.
    """
    times, results = {name: [] for name in contenders}, {name: [] for name in contenders}
    for first in range(0, len(cases), block):
        some = cases[first : first + block]
        for name, work in contenders.items():
            spent_s, found = timed(list, map(work, some))
            times[name].append(spent_s / len(some))
            results[name] += found
    return {name: median(each[1:]) for name, each in times.items()}, results


@contextmanager
def stopwatch(owner, method):
    """Gives a list that gains the duration of each call of this method."""
    original, spent_s = getattr(owner, method), []

    def watched(*arguments, **options):
        duration_s, result = timed(original, *arguments, **options)
        spent_s.append(duration_s)
        return result

    with patch.object(owner, method, watched):
        yield spent_s


def equal(difference, tolerance, unit):
    worst = abs(difference).max()
    if not worst <= tolerance:
        raise Unequal(f"by {worst:.1e} {unit}, where {tolerance:.0e} is allowed")
    return f"equal to {worst:.0e} {unit}"


def duration(time_s):
    return f"{time_s:.3g} s" if time_s >= 1 else f"{time_s * 1e3:.3g} ms"


def verdict(met, target):
    return f"target {target}: {'met' if met else 'MISSED'}"


def faster(what, ours_s, peer_s, target, agreement):
    ratio = peer_s / ours_s
    judged = f" ({verdict(ratio >= target, target)})" if target else ""
    return (
        f"{what}: {ratio:.3g} times as fast{judged}; "
        f"{duration(ours_s)} against {duration(peer_s)}; {agreement}"
    )
