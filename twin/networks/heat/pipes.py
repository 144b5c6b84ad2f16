"""The water inside pipes: plug flow with heat loss and a wall, for all pipes at once.

Temperatures here are kelvin above a pipe's surroundings, and heat capacities are kg of water.

*Plug flow.* Each pipe is a conveyor of equal cells that move with the heat. Water is averaged into
a cell once, as it enters, so a front stays one cell wide however far it travels.

*The wall.* A wall that exchanges heat with the water over N transfer units delays a front by its
capacity W, and spreads it with a variance of 2 W² / N. A stirred tank of W / √N at either end, with
the rest of water and wall in the conveyor, has the same delay and variance at any step length.

*Loss.* At a flow m and a conductance g to the ground, T exp(g x / m) is constant along the water's
path (x runs from 0 to 1). That quantity is what moves, which makes steady losses exact.
"""

from collections.abc import Callable

import numpy as np

from twin.arrays import Floats, Ints
from twin.networks.heat.network import SHORTEST_M, VISCOSITY_PA_S, HeatNetwork

CELL_M = 5.0
FEWEST_CELLS, MOST_CELLS = 16, 400
STEEPEST = 0.01  # the largest share of its heat that water may lose along its path through a cell
PRANDTL = 3.0  # water at 60 °C
TYPICAL_M_S = 1.0


def tank_kg(network: HeatNetwork) -> Floats:
    """The size of each of the two tanks that spread a front as much as the real pipe does.

    It goes with only the tenth root of the velocity, so a typical velocity serves for all flows.
    """
    reynolds = network.density_kg_m3 * TYPICAL_M_S * network.diameter_m / VISCOSITY_PA_S
    stanton = 0.023 * reynolds**-0.2 * PRANDTL**-0.6  # Dittus and Boelter
    units = 4 * stanton * np.maximum(network.length_m, SHORTEST_M) / network.diameter_m
    mass_kg = network.water_kg + network.wall_kg
    # The upper bound acts only on pipes of a few metres, and leaves them a conveyor.
    return np.clip(network.wall_kg / np.sqrt(units), 1e-9 * mass_kg, mass_kg / 4)


# Given each outlet's share of its own inlet, makes the rule that turns the rest into the inlets.
Junctions = Callable[[Floats], Callable[[Floats], Floats]]


class Pipes:
    """Pipes stored inlet first. ``numbers`` picks them from the network, and may repeat."""

    def __init__(
        self, network: HeatNetwork, numbers: Ints, flow_kg_s: Floats, inlet_k: Floats
    ) -> None:
        """Start in the steady state of these flows, which are not negative."""
        self._mass_kg = (network.water_kg + network.wall_kg)[numbers]
        self._loss_kg_s = network.loss_kg_s[numbers]
        self._tank_kg = tank_kg(network)[numbers]
        cells = np.ceil(network.length_m[numbers] / CELL_M).clip(FEWEST_CELLS, MOST_CELLS)
        self._cells = cells
        self._cell_kg = (self._mass_kg - 2 * self._tank_kg) / cells
        self._creep_kg_s = np.maximum(self._loss_kg_s / (STEEPEST * cells), 1e-12)
        tank_centre = self._tank_kg / self._mass_kg / 2
        self._tank_x = np.stack([tank_centre, 1 - tank_centre])

        # All conveyors lie end to end in flat arrays. A pipe of n cells has n + 1 entries of heat,
        # as the first and last are only partly inside, and then an empty one to close it.
        self._entries = entries = cells.astype(np.intp) + 2
        self._first = np.cumsum(entries) - entries
        self._last = self._first + entries - 1
        self._pipe = np.repeat(np.arange(len(numbers)), entries)
        self._rank = np.arange(entries.sum()) - self._each(self._first) - 1.0
        self._origin, self._length = self._each(self._first.astype(float)), self._each(cells)
        self._x_origin = self._each(2 * tank_centre)
        self._x_per_cell = self._each(self._cell_kg / self._mass_kg)
        self._place(np.zeros(len(numbers)))

        decay = self._loss_kg_s / np.maximum(flow_kg_s, 1e-30)
        width = self._differences(self._edges)
        self._heat = width * self._each(inlet_k) * np.exp(-self._each(decay) * self._x)
        self.ends_k = inlet_k * np.exp(-decay * self._tank_x)  # (2, pipes): the tanks

    def mean_k(self) -> Floats:
        conveyor = np.bincount(self._pipe, self._heat, len(self._cells)) * self._cell_kg
        return (conveyor + self.ends_k.sum(axis=0) * self._tank_kg) / self._mass_kg

    def shift(self, change_k: Floats) -> None:
        """Add to each pipe's temperatures, as a change of that from which they count does."""
        self._heat += self._each(change_k) * self._differences(self._edges)
        self.ends_k += change_k

    def turn(self, pipes: Ints) -> None:
        """Swap inlet and outlet."""
        for pipe in pipes:
            cells = slice(self._first[pipe], self._last[pipe])
            self._heat[cells] = self._heat[cells][::-1]
        self.ends_k[:, pipes] = self.ends_k[::-1, pipes]
        self._phase[pipes] = 1 - self._phase[pipes]
        self._place(self._phase)

    def move(self, step_s: float, slots: int, flow_kg_s: Floats, junctions: Junctions) -> None:
        """Move the water through one step, which meets the junctions in ``slots`` equal parts."""
        if not flow_kg_s.size:
            junctions(flow_kg_s)(flow_kg_s)  # a network of links alone still mixes
            return
        # A creeping flow would make the exponent huge, so its loss becomes a decay in time.
        along_path = np.minimum(flow_kg_s / self._creep_kg_s, 1.0) ** 2
        decay = along_path * self._loss_kg_s / np.maximum(flow_kg_s, 1e-30)
        in_time = (1 - along_path) * self._loss_kg_s * step_s / self._mass_kg / 2
        each_decay, each_in_time = self._each(decay), self._each(in_time)

        heat = self._heat * np.exp(each_decay * self._x - each_in_time)
        tanks = self.ends_k * np.exp(decay * self._tank_x - in_time)
        held = np.cumsum(heat) - heat  # upstream of each edge
        edges = self._origin + self._edges
        slot_kg = np.maximum(flow_kg_s * (step_s / slots), 1e-30)
        slot_cells = slot_kg / self._cell_kg

        # What the conveyors held before the step leaves first, slot by slot.
        reach = np.maximum(self._cells - np.arange(slots + 1)[:, None] * slot_cells, 0.0)
        ahead = np.interp((self._first + reach).T, edges, held).T
        leaving = (ahead[:-1] - ahead[1:]) / slot_cells
        leaving = np.where(slot_cells > 1e-7, leaving, tanks[1])  # less would be rounding noise
        entered = self._pass(leaving, tanks, slot_kg, np.exp(-decay), junctions)

        # Each new edge traces back either into the old conveyor or into the water that entered.
        shift = slots * slot_cells
        self._place((self._phase + shift) % 1.0)
        each_slot = self._each(slot_cells)
        old = np.interp(
            self._origin + np.maximum(self._edges - slots * each_slot, 0.0), edges, held
        )
        newest_first = np.concatenate([[0.0], np.cumsum(entered[::-1].T)])
        slots_ago = slots * self._pipe + np.minimum(self._edges / each_slot, slots)
        new = np.interp(slots_ago, np.arange(len(newest_first)), newest_first)
        heat = self._differences(old) + self._differences(new) * each_slot

        self._heat = heat * np.exp(-each_decay * self._x - each_in_time)
        self.ends_k = tanks * np.exp(-decay * self._tank_x - in_time)

    def _pass(
        self, leaving: Floats, tanks: Floats, slot_kg: Floats, gain: Floats, junctions: Junctions
    ) -> Floats:
        """Pass each slot through the tanks, which change in place, and through the junctions.

        Returns what entered the conveyors, (slots, pipes). In a short pipe, some of it leaves again
        within the step, or even within its own slot.
        """
        slots, pipes = leaving.shape
        turnover = slot_kg / self._tank_kg
        renewed = -np.expm1(-turnover)
        own = renewed / turnover  # the share of a tank's outflow that it held before the slot
        through = 1 - own

        late, whole = np.modf(np.minimum(self._cells * self._cell_kg / slot_kg, slots))
        early = 1 - late
        at_once = early * (whole == 0)
        entered = np.zeros((2 * slots + 1, pipes))  # the rows before this step's stay empty
        rows = slots + 1 + np.arange(slots)[:, None] - whole.astype(np.intp)
        due = rows * pipes + np.arange(pipes)
        overdue = due - pipes

        inlets = junctions(gain * through**2 * at_once)
        first, second = tanks
        tank_gain, conveyor_gain, direct = gain * own, gain * through, at_once * through
        for slot, now in enumerate(entered[slots + 1 :]):
            np.multiply(own, first, out=now)
            arriving = leaving[slot] + early * entered.take(due[slot])
            arriving += late * entered.take(overdue[slot])
            inlet = inlets(tank_gain * second + conveyor_gain * arriving)
            now += through * inlet
            first += renewed * (inlet - first)
            second += renewed * (arriving + direct * inlet - second)
        return entered[slots + 1 :]

    def _place(self, phase: Floats) -> None:
        """Set the cells' edges and centres, from the part of each first cell that is inside."""
        self._phase = phase
        self._edges = np.minimum(np.maximum(self._rank + self._each(phase), 0.0), self._length)
        centres = self._edges + self._differences(self._edges) / 2
        self._x = self._x_origin + self._x_per_cell * centres

    def _each(self, of_pipes: np.ndarray) -> Floats:
        return of_pipes.repeat(self._entries)

    def _differences(self, at_edges: Floats) -> Floats:
        in_cells = np.empty_like(at_edges)
        np.subtract(at_edges[1:], at_edges[:-1], out=in_cells[:-1])
        in_cells[self._last] = 0.0
        return in_cells
