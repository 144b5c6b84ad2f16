"""What a network's own file lets one expect of each channel, and how the channels move together."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.channels import quantity_of
from twin.scenario.sites.base import Wiring
from twin.scenario.sites.power import PowerSite

# How far the mean demand over a recording may be from the file's, as shares of it: all loads
# together, and each on its own. And likewise a voltage that is held, in pu.
COMMON, OWN, HELD_PU = 0.5, 0.35, 0.02
LOADING = (0.1, 1.3)  # of the nominal loads, within which a steady state is sought
CARRYING = 0.02  # of the usual size: an element with a smaller nominal value may carry anything
ITERATIONS = 20
MOST_STATES = 2000  # for dense derivatives


class Expectation:
    """Of one network in a steady state: at first that of its nominal loads."""

    def __init__(self, site: Any, channels: Sequence[str]) -> None:
        given = _given_in_grid(site) if site.name == "power" else []
        wiring = Wiring(list(dict.fromkeys([*channels, *given])), (), ())
        self._model = model = site.models(wiring, exact=True)[site.name].values[0]
        self._given = given or list(model.drivers)
        self._is_load = (
            np.array([n.endswith(("/p", "/q")) for n in given]) if given else model.is_load
        )
        self._drivers = model.nominal_drivers
        self._settle()

    def _settle(self) -> None:
        model = self._model
        self._state = self._drivers if model.static else model.steady(self._drivers)[0]
        values = model.observe(self._state[:, None], np.arange(len(model.channels)))[:, 0]
        self.nominal = dict(zip(model.channels, values.tolist(), strict=True))

    def follow(self, means: Mapping[str, float]) -> None:
        """Move to the recording's own loads, about which the network is nearly linear.

        Only sizes count, as a sign may be wrong. Loads without a tag change as most flows do.
        """
        ratios = {
            channel: abs(mean / self.nominal[channel])
            for channel, mean in means.items()
            if abs(self.nominal[channel]) > CARRYING * self.usual_size(channel)
        }
        if not ratios or len(self._state) > MOST_STATES:
            return
        usual = float(np.clip(np.median(list(ratios.values())), *LOADING))
        own = np.array([ratios.get(name, usual) for name in self._given])
        own[abs(np.log(np.maximum(own / usual, 1e-9))) > OWN] = usual
        wanted = np.array([self.nominal[n] for n in self._given]) * np.where(self._is_load, own, 1)
        model, rows = self._model, self._model.rows(self._given)
        if not model.static:
            self._drivers = wanted
        else:  # a power flow, with the slopes of the nominal case
            inverse, voltages = self._by_given(), self._state
            for _ in range(ITERATIONS):
                step = inverse @ (wanted - model.observe(voltages[:, None], rows)[:, 0])
                if not abs(step).max() < 1:
                    return
                voltages = voltages + step
            self._drivers = voltages if abs(step).max() < 1e-4 else self._drivers
        self._settle()

    def _by_given(self) -> Floats:
        """The state's derivative by the loads, and by what else is given."""
        model = self._model
        if not model.static:
            return np.asarray(model.steady(self._drivers)[1])
        by_state = model.jacobian(self._state, model.rows(self._given))
        lengths = np.maximum(np.linalg.norm(by_state, axis=1), 1e-12)
        return np.asarray(np.linalg.pinv(by_state / lengths[:, None], rcond=1e-10) / lengths)

    def usual_size(self, channel: str) -> float:
        """Among the network's channels in the same unit, without those that carry nothing."""
        return self._sizes.get(quantity_of(channel).unit + channel.rpartition("/")[2][:2], 0.0)

    @cached_property
    def _sizes(self) -> dict[str, float]:
        groups: dict[str, list[float]] = {}
        for channel, value in self.nominal.items():
            key = quantity_of(channel).unit + channel.rpartition("/")[2][:2]
            groups.setdefault(key, []).append(abs(value))
        sizes = {key: np.array(values) for key, values in groups.items()}
        return {key: float(np.median(own[own >= 1e-3 * own.max()])) for key, own in sizes.items()}

    def spread(self, channels: Sequence[str]) -> Floats | None:
        """(channels, causes): how far each cause, such as one load, may move each channel."""
        model = self._model
        if len(self._state) > MOST_STATES:
            return None
        slopes = model.jacobian(self._state, model.rows(list(channels))) @ self._by_given()
        loads = np.array([self.nominal[name] for name in self._given]) * self._is_load
        if model.static:
            strays = HELD_PU * np.array([name.endswith("v_mag") for name in self._given])
        else:
            strays = np.r_[np.zeros(model.is_load.sum()), model.strays]
        return np.c_[slopes * (OWN * abs(loads) + strays), COMMON * slopes @ loads]


def _given_in_grid(site: PowerSite) -> list[str]:
    """What a power flow is given at each bus."""
    slack, held = set(site.slack_nodes()), set(getattr(site.circuit, "regulated", ()))
    kinds = {
        bus: ("v_mag", "v_angle") if node in slack else ("p", "v_mag") if node in held else "pq"
        for bus, node in site.circuit.node_of.items()
    }
    return [f"power/bus/{bus}/{kind}" for bus, own in kinds.items() for kind in own]
