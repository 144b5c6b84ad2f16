"""The σ of each channel: that of its white noise, and the one that a utility would state."""

from collections.abc import Sequence

import numpy as np

from twin.arrays import Bools, Floats
from twin.sensing.accuracy import LastingErrors
from twin.sensing.probe import Probe, in_unit, phasor_partners

RECENT = 5  # readings whose median a relative σ is stated for


class DataSheets:
    def __init__(self, probes: Sequence[Probe], lasting: LastingErrors) -> None:
        sigmas = [probe.sigma for probe in probes]
        self._share = in_unit(sigmas, "%") / 100
        self._least = np.where(self._share > 0, [p.min_sigma for p in probes], in_unit(sigmas, ""))
        self._partner = phasor_partners([probe.channel for probe in probes])
        self._is_phasor = self._partner != np.arange(len(probes))
        self._recent = np.full((RECENT, len(probes)), np.nan)
        self._lasting = lasting  # only its statistics are read

    def noise_sigma(self, value: Floats) -> Floats:
        return self._noise(self._size(value))

    def stated_sigma(self, reading: Floats, due: Bools) -> Floats:
        """Noise and accuracy together, from the readings alone. It remembers those that are due."""
        return self.stated_sigmas(reading, due)[0]

    def stated_sigmas(self, reading: Floats, due: Bools) -> tuple[Floats, Floats]:
        """The same, and the σ of the white noise in it."""
        lasting = self._lasting
        if not self._share.any() and not lasting.names:
            return self._least.copy(), self._least
        size = self._typical(self._size(reading), due)
        noise = self._noise(size)
        if not lasting.names:
            return noise, noise
        variance = (lasting.ratio_std * size) ** 2 + (lasting.phase_std * size[lasting.other]) ** 2
        # A phasor may point anywhere, so each part gets half of the variance along and across it.
        variance[self._is_phasor] /= 2
        return np.hypot(noise, np.sqrt(np.nan_to_num(variance) + lasting.offset_std**2)), noise

    def _size(self, value: Floats) -> Floats:
        return np.hypot(value, value[self._partner] * self._is_phasor)

    def _noise(self, size: Floats) -> Floats:
        return np.fmax(self._share * size, self._least)

    def _typical(self, size: Floats, due: Bools) -> Floats:
        """The median of each channel's last readings.

        A share of the true value would give the truth away, and a share of this reading alone
        would weight low readings up and so bias every estimate.
        """
        recent = self._recent
        at = slice(None) if due.all() else due
        recent[:-1, at], recent[-1, at] = recent[1:, at], size[at]
        return np.sort(np.where(np.isnan(recent), size, recent), axis=0)[RECENT // 2]
