"""A first pass over the tables, to learn which channels and times the plots must hold."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twin.arrays import Bools, Floats
from twin.channels import by_quantity, network_of
from twin.results.report.thinning import Times
from twin.results.scores.aligned import Piece, Reader, rows_of
from twin.results.store.folder import batches

SOURCES = ("truth", "measurements", "estimates")


class Survey:
    """Numbers the channels, quantities, networks and estimators, as the page does."""

    def __init__(self, folder: Path, run: Mapping[str, Any], estimators: Sequence[str]) -> None:
        self.reader = Reader(folder)
        self.channels, self.estimators = self.reader.channels, list(estimators)
        self.networks = list(
            dict.fromkeys([*run.get("networks", {}), *map(network_of, self.channels)])
        )
        self.reader.number_as("estimator", self.estimators)
        # What the steps table calls a network has a filter of its own, like one harmonic order.
        self.parts: list[str] = list(
            dict.fromkeys(
                name
                for batch in batches(folder, "steps", ["network"])
                for name in batch["network"].combine_chunks().dictionary.to_pylist()
            )
        )
        self.reader.number_as("network", self.parts)
        self.network = np.array(
            [self.networks.index(network_of(channel)) for channel in self.channels], dtype=np.intp
        )
        groups = by_quantity(self.channels)
        self.quantities = list(groups)
        self.quantity = np.zeros(len(self.channels), dtype=np.intp)
        for number, rows in enumerate(groups.values()):
            self.quantity[rows] = number

        self.present = {source: np.zeros(len(self.channels), dtype=bool) for source in SOURCES}
        self.times = {source: Times() for source in SOURCES}
        self.network_times = {source: [Times() for _ in self.networks] for source in SOURCES}
        for source in SOURCES:
            self._scan(source)
        self.end_s = float(max(0.0, *(times.last for times in self.times.values())))

    @property
    def measured(self) -> Bools:
        return self.present["measurements"]

    @property
    def has_truth(self) -> bool:
        return bool(self.present["truth"].any())

    def _scan(self, source: str) -> None:
        for piece in self.reader.pieces(source, "time", "channel"):
            times, channel = piece["time"], piece["channel"]
            self.present[source][channel] = True
            network = self.network[channel]
            for number, known in enumerate(self.network_times[source]):
                own = _without_repeats(times[network == number])
                known.add(own)
                self.times[source].add(own)


def _without_repeats(times: Floats) -> Floats:
    return times[np.diff(times, prepend=-np.inf) != 0]


def whole_steps(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """The same rows, cut so that no estimator's step is split between two pieces."""
    held: Piece = {}
    for piece in pieces:
        if held:
            piece = {name: np.concatenate([held[name], piece[name]]) for name in piece}
        last = (piece["time"] == piece["time"][-1]) & (piece["estimator"] == piece["estimator"][-1])
        cut = 0 if last.all() else len(last) - int(last[::-1].argmin())
        held = rows_of(piece, slice(cut, None))
        if cut:
            yield rows_of(piece, slice(cut))
    if held:
        yield held
