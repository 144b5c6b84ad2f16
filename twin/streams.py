"""Random streams, each fixed by the run's seed and a name, so that adding one changes no other."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from twin.arrays import Floats, Ints
from twin.clock import milliseconds


def key(seed: int, *names: object) -> int:
    text = "\0".join(map(str, (seed, *names)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def generator(seed: int, *names: object) -> np.random.Generator:
    return np.random.default_rng(key(seed, *names))


class Draws:
    """One stream for each channel, indexed by time instead of read in order.

    A sample's noise then stays the same when another sample is lost or a rate is changed, and
    hundreds of streams are read in one array call, which NumPy's generators cannot do.
    """

    def __init__(self, seed: int, name: str, channels: Sequence[str]) -> None:
        self._keys = np.array([key(seed, name, channel) for channel in channels], dtype=np.uint64)

    def uniform(self, time_s: float, at: Ints | slice = slice(None)) -> Floats:
        """Numbers strictly between 0 and 1."""
        moment = _split_mix(np.array([milliseconds(time_s)]).astype(np.uint64))
        return ((_split_mix(self._keys[at] ^ moment) >> np.uint64(12)) + 0.5) / 2.0**52

    def normal(self, time_s: float, at: Ints | slice = slice(None)) -> Floats:
        return ndtri(self.uniform(time_s, at))

    def clipped(self, time_s: float, limit: float) -> Floats:
        """Standard normal numbers, of which none lies beyond the limit."""
        tail = ndtr(-limit)
        return ndtri(tail + (1 - 2 * tail) * self.uniform(time_s))


def clipped_std(limit: float) -> float:
    """The standard deviation of ``Draws.clipped``."""
    density = math.exp(-(limit**2) / 2) / math.sqrt(2 * math.pi)
    return math.sqrt(1 - 2 * limit * density / math.erf(limit / math.sqrt(2)))


def _split_mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
