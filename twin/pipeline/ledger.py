"""Accounts for every sample that arrived, in each estimator's counts in ``run.json``."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from math import isnan
from typing import Any

from twin.estimation.agent import Samples, is_valid
from twin.results.store.recorder import Recorder


class Ledger:
    """An estimator knows which samples it used. It cannot count the others: some arrive after its
    last estimate or after the run, and it cannot tell a late sample from a late second copy."""

    def __init__(self, held_out: Collection[str] = ()) -> None:
        self._held_out = frozenset(held_out)  # these are scored, and meant for no estimator
        self.arrived = self.invalid = 0
        self.copies = 0  # that the links delivered beyond each sample's first

    def add(self, samples: Samples) -> None:
        """Rows of the measurements table."""
        columns = (samples[name] for name in ("channel", "arrival", "value", "sigma"))
        for channel, arrival_s, value, sigma in zip(*columns, strict=True):
            if arrival_s is not None and not isnan(arrival_s) and channel not in self._held_out:
                self.arrived += 1
                self.invalid += not is_valid(value, sigma)

    def counts(self, record: Mapping[str, Any], finished: bool) -> dict[str, int]:
        used = record["samples"].get("used", 0)
        rest = "late" if finished and not record["failed"] else "left when it stopped"
        others = {
            "invalid": self.invalid,
            rest: self.arrived - self.invalid - used,
            "duplicate": self.copies,
        }
        return {"used": used} | {cause: count for cause, count in others.items() if count}


@contextmanager
def ledger_of(recorder: Recorder) -> Iterator[Ledger]:
    """Completes the counts when the samples end, however they do."""
    ledger, finished = Ledger(recorder.run.get("hold_out", {}).get("channels", ())), False
    try:
        yield ledger
        finished = True
    finally:
        for record in recorder.run["estimators"].values():
            record["samples"] = ledger.counts(record, finished)
