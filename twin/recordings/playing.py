"""Steps the estimators through a recording's readings."""

from collections.abc import Iterator

import numpy as np

from twin import progress
from twin.clock import next_multiple, seconds, ticks
from twin.estimation.agent import Samples
from twin.estimation.protocol import Setup
from twin.pipeline.estimator_runner import EstimatorRunner
from twin.pipeline.ledger import ledger_of
from twin.recordings.alignment import Aligned
from twin.recordings.scans import SAME_TIME_S, Inbox, Scan
from twin.recordings.smoothing import smoothing_runner
from twin.results.store.recorder import Recorder
from twin.scenario.study import Study


def play(study: Study, setup: Setup, aligned: Aligned, recorder: Recorder) -> None:
    """As in a run, an estimate is made ``wait`` after its time, from what has arrived by then."""
    wait, duration_s = ticks(study.scenario.estimation.wait), aligned.duration_s
    players = [_Player(study, setup, name, aligned) for name in study.estimators]
    scans, due = _Cursor(aligned.scans()), 0
    with progress.bar("Replaying", duration_s) as report, ledger_of(recorder) as ledger:

        def record(now_s: float, scan: Scan) -> None:
            measurements = scan._asdict()
            del measurements["repeats"]
            recorder.add(now_s, {"measurements": measurements})
            ledger.add(measurements)

        for due in _dues(study, duration_s):
            now_s = seconds(due + wait)
            for scan in scans.until(now_s):
                record(now_s, scan)
                for player in players:
                    player.post(scan)
            for player in players:
                runner = player.runner
                for arrived in player.inbox.until(now_s):
                    runner.receive(arrived, due + wait)
                if log := runner.publish(due, {}) or runner.take_failure():
                    recorder.add(now_s, log)
            report(now_s)
        for scan in scans.until(np.inf):
            record(duration_s, scan)
        for player in players:
            if log := player.runner.finish(due + wait) or player.runner.take_failure():
                recorder.add(duration_s, log)


def _dues(study: Study, duration_s: float) -> Iterator[int]:
    periods, due = study.estimate_periods, 0
    end = ticks(duration_s) - ticks(study.scenario.estimation.wait)
    yield due
    while (due := next_multiple(due, periods)) < end:
        yield due


class _Cursor:
    def __init__(self, scans: Iterator[Scan]) -> None:
        self._scans, self._next = scans, next(scans, None)

    def until(self, time_s: float) -> Iterator[Scan]:
        while self._next and self._next.time <= time_s + SAME_TIME_S:
            yield self._next
            self._next = next(self._scans, None)


class _Player:
    """An estimator, and the samples that are on their way to it."""

    def __init__(self, study: Study, setup: Setup, name: str, aligned: Aligned) -> None:
        self._choice, self.inbox = study.estimators[name], Inbox(aligned.in_time_s)
        if self._choice.smooths:
            self.runner = smoothing_runner(study, setup, name, _ahead(study, aligned))
        else:
            self.runner = EstimatorRunner(study, name, setup, has_truth=False, lag_s=aligned.lag_s)

    def post(self, scan: Scan) -> None:
        if self._choice.smooths:
            scan = _undelayed(scan)
        if self._choice.trusts_repeats and scan.repeats is not None:
            scan = scan.discounted(self.runner.publisher.stds())
        self.inbox.add(scan)


def _undelayed(scan: Scan) -> Scan:
    return scan._replace(arrival=np.where(np.isnan(scan.arrival), np.nan, scan.time))


def _ahead(study: Study, aligned: Aligned) -> Iterator[tuple[int, Samples]]:
    scans = _Cursor(aligned.scans())
    for due in _dues(study, aligned.duration_s):
        sent = [_undelayed(scan).sent(scan.arrival >= 0) for scan in scans.until(seconds(due))]
        names = sent[0] if sent else ()
        yield due, {name: np.concatenate([each[name] for each in sent]) for name in names}
