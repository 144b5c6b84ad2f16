"""A gas network: the box scheme of ``networks.gas.equations``, with its uncertain inputs."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Ints, assembled
from twin.errors import RunError
from twin.estimation.models.gas import GasModel
from twin.estimation.physics.base import Inputs, Physics, load_sizes
from twin.networks.gas.control import LOAD_SHARES
from twin.networks.gas.equations import LINK_BAR_PER_KG_S, Equations, theta
from twin.networks.gas.simulation import steady_state

LEAST_CELLS = 16  # about: a network of few pipes can afford to cut its long ones
LEAST_FRICTION = 0.05  # of the file's: without any, the flow in a loop would have no one solution
NEWTON_SHARE = 0.2  # of the highest source pressure: the most that one iteration moves any


class GasPhysics(Physics):
    """The unknowns are those of ``Equations``. A compressor that has tripped is bypassed."""

    def __init__(self, model: GasModel, nominal: GasModel, coupled: Collection[str]) -> None:
        """At the nodes ``coupled``, another network sets the load."""
        network = model.equations.network
        length_m = sum(pipe.length_m for pipe in network.pipes)
        few = 0 < len(network.pipes) < LEAST_CELLS
        self._equations = equations = Equations(network, length_m / LEAST_CELLS if few else np.inf)
        self.channels, self._readout, self._offset = equations.readout()
        self.memory, highest = np.arange(equations.first_link), equations.held.max()
        demand = abs(network.load_kg_s)
        # Near zero a flow has no slope, and a free step would overshoot many times over.
        self.scale = np.full(
            equations.size, max(2 * demand.max(initial=0), NEWTON_SHARE * demand.sum()) or np.inf
        )
        self.scale[: equations.pressures] = NEWTON_SHARE * highest
        cells = [last - first for first, last in equations.pipe_faces]
        self._pipe = np.repeat(np.arange(len(cells)), cells)

        def nodes(
            kind: str, names: list[str], value: Floats | float, size: Floats | float
        ) -> Inputs:
            ones = np.ones(len(names))
            return Inputs(kind, [f"gas/node/{name}" for name in names], value * ones, size * ones)

        def links(kind: str, numbers: Ints, value: float, size: float) -> Inputs:
            names = [f"gas/{network.links[n].kind}/{network.links[n].id}" for n in numbers]
            return Inputs(kind, names, *np.outer([value, size], np.ones(len(names))))

        loaded, held = [node.id for node in network.loaded], [node.id for node in network.held]
        own = [name for name in loaded if name not in coupled]
        is_own, sizes = np.isin(loaded, own), load_sizes(abs(network.load_kg_s), 1e-3)
        usual = sizes.mean() if len(sizes) else 1e-3
        load_kg_s = (np.r_[network.load_kg_s, model.strays] * model.announced)[: len(loaded)]
        leaky = [node.id for node in network.nodes if node.pressure_bar is None]
        source_bar = np.array([node.pressure_bar for node in network.held], dtype=float)
        at_work = [(n, link) for n, link in enumerate(nominal.equations.network.links) if link.open]
        at_work = [(n, link) for n, link in at_work if link.outlet_bar or link.ratio != 1]
        stations = np.array([n for n, _ in at_work], dtype=np.intp)
        tripping = np.array([n for n, link in at_work if link.kind == "compressor"], dtype=np.intp)
        pipes = [f"gas/pipe/{pipe.id}" for pipe in network.pipes]
        self.inputs = [
            nodes("load", own, load_kg_s[is_own], sizes[is_own]),
            nodes("coupled", list(coupled), 0.0, usual),
            nodes("leak", leaky, 0.0, usual),
            nodes("source-pressure", held, source_bar, source_bar),
            links("station-pressure", stations, 0.0, highest),
            Inputs("friction", pipes, *np.ones((2, len(pipes)))),
            links("compressor", tripping, 1.0, 1.0),
        ]
        # All but the last two kinds are right-hand sides.
        balances = [equations.node[name] for name in (*own, *coupled, *leaky, *held)]
        self._sides = np.r_[
            equations.first_balance + np.array(balances), 2 * equations.cells + stations
        ]
        self._fixed = np.r_[np.zeros(equations.first_balance), equations.leaks]
        self._of_friction = slice(len(self._sides), len(self._sides) + len(pipes))
        self._tripping = 2 * equations.cells + tripping
        ends = np.array(
            [[equations.node[link.start], equations.node[link.end]] for link in network.links],
            dtype=np.intp,
        ).reshape(-1, 2)[tripping]
        each = np.arange(len(tripping))
        self._bypass = assembled(
            [
                (-1.0, each, ends[:, 0]),
                (1.0, each, ends[:, 1]),
                (LINK_BAR_PER_KG_S, each, equations.first_link + tripping),
            ],
            (len(each), equations.size),
        )
        # A leak escapes past its node's meter.
        place = {name: number for number, name in enumerate(leaky, len(loaded))}
        self._metered = len(network.nodes) + np.arange(len(loaded))
        self._leak_at = np.array([place[name] for name in loaded], dtype=np.intp)
        self._load_at = np.argsort(self._sides[: len(loaded)])
        self._entries = self._readout.tocoo()

    def start(self, inputs: Floats) -> Floats:
        equations = self._equations
        for share in LOAD_SHARES:
            with suppress(RunError):
                return steady_state(equations, share * inputs[self._load_at])
        return equations.held.max() * (np.arange(equations.size) < equations.pressures)

    def evaluate(self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float) -> Floats:
        equations, friction = self._equations, inputs[self._of_friction][self._pipe]
        residuals = self._forces(unknowns, friction)
        if step_s < np.inf:
            old, weight = self._padded(before), np.where(equations.stored, theta(step_s), 1.0)
            residuals = weight * residuals + (1 - weight) * self._forces(old, friction)
            residuals += (equations.contents(unknowns) - equations.contents(old)) / step_s
        residuals -= self._fixed + np.bincount(
            self._sides, inputs[: len(self._sides)], len(unknowns)
        )
        runs = inputs[self._of_friction.stop :]
        residuals[self._tripping] = runs * residuals[self._tripping] + (1 - runs) * (
            self._bypass @ unknowns
        )
        channels = self._readout @ unknowns + self._offset
        channels[self._metered] -= inputs[self._leak_at]
        return np.concatenate([residuals, channels])

    def slopes(
        self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float
    ) -> sparse.coo_array:
        equations, size, friction = (
            self._equations,
            len(unknowns),
            inputs[self._of_friction][self._pipe],
        )
        first, rows, runs = size + len(before), np.ones(size), inputs[self._of_friction.stop :]
        rows[self._tripping] = runs
        momentum, is_steady = equations.resisted[: len(friction)], step_s == np.inf
        weight = (
            np.where(equations.stored & ~is_steady, theta(step_s), 1.0)
            if not is_steady
            else np.ones(size)
        )
        times = [(unknowns, weight * rows, 1, 0), (self._padded(before), 1 - weight, -1, size)]
        found: list[tuple[Floats | float, Ints, Ints]] = []
        for state, share, sign, column in times[: 2 - is_steady]:
            by_flow, by_pressure = equations.slopes(state)
            by_flow[: len(friction)] *= friction.clip(LEAST_FRICTION)
            by_pressure[: len(friction)] *= friction
            forces = equations.sparse_jacobian(by_flow, by_pressure).tocoo()
            storage = equations.storage_at(state).tocoo()
            kept = share[forces.row] != 0
            found += [
                (
                    (forces.data * share[forces.row])[kept],
                    forces.row[kept],
                    column + forces.col[kept],
                ),
                (sign * storage.data / step_s, storage.row, column + storage.col),
                (
                    self._losses(state) * share[momentum],
                    momentum,
                    first + self._of_friction.start + self._pipe,
                ),
            ]
        running = self.evaluate(
            unknowns, before, np.r_[inputs[: self._of_friction.stop], np.ones(len(runs))], np.inf
        )
        bypass, readout, columns = self._bypass, self._entries, first + np.arange(len(inputs))
        found += [
            (-rows[self._sides], self._sides, columns[: len(self._sides)]),
            (bypass.data * (1 - runs)[bypass.row], self._tripping[bypass.row], bypass.col),
            (
                running[self._tripping] - bypass @ unknowns,
                self._tripping,
                columns[self._of_friction.stop :],
            ),
            (readout.data, size + readout.row, readout.col),
            (-1.0, size + self._metered, first + self._leak_at),
        ]
        return assembled(found, (size + len(self.channels), first + len(inputs)))

    def _padded(self, before: Floats) -> Floats:
        """The links' old flows are in no equation that has a past."""
        return np.concatenate([before, np.zeros(self._equations.size - len(before))])

    def _losses(self, unknowns: Floats) -> Floats:
        """Of pressure in each cell, at the file's friction."""
        equations = self._equations
        means = equations.mean_flow @ unknowns, equations.mean_pressure @ unknowns
        return equations.resistance(*means)[: len(self._pipe)]

    def _forces(self, unknowns: Floats, friction: Floats) -> Floats:
        forces = self._equations.forces(unknowns)
        extra = (friction.clip(LEAST_FRICTION) - 1) * self._losses(unknowns)
        forces[self._equations.resisted[: len(friction)]] += extra
        return forces
