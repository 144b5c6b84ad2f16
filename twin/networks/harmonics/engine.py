"""An OpenDSS context of one's own, kept away from the working directory and users' folders."""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from twin.arrays import Complexes
from twin.errors import InputError, RunError

TOLERANCE_PU = 1e-9

# OpenDSSDirect.py never frees a context, so those of discarded engines are emptied and used again.
_spare: list[Any] = []


class Command(NamedTuple):
    place: str  # where an error in it is to be reported
    text: str


class Element(NamedTuple):
    """A circuit element, in ohms and volts at the frequency last solved."""

    name: str
    buses: list[str]  # one for each terminal
    nodes: list[str | None]  # one for each conductor of each terminal; None is the ground
    admittance: Complexes  # (nodes, nodes)


class Engine:
    """A circuit at its nominal solution, with taps and switched capacitors frozen there."""

    def __init__(self, name: str, script: Iterable[Command]) -> None:
        self.name, self.dss = name, _spare.pop() if _spare else _new_context()
        # Harmonic mode saves the fundamental in a file, and scripts can ask for traces.
        scratch = tempfile.mkdtemp(prefix="twin-opendss-")
        weakref.finalize(self, _release, self.dss, scratch, os.getpid())
        self.dss.Basic.DataPath(scratch)
        self.dss("set defaultbasefrequency=60")
        for place, text in script:
            try:
                self.dss.Text.Command(text)
            except self.dss.DSSException as error:
                raise InputError(f"{place}: {cause(error)}") from None
        if not self.dss.Basic.NumCircuits():
            raise InputError(f'{name}: defines no circuit; give the file that has "New Circuit"')
        try:
            self._settle()
        except self.dss.DSSException as error:
            raise InputError(f"{name}: OpenDSS cannot solve it: {cause(error)}") from None
        except RunError as error:
            raise InputError(f"{error}, at the nominal load") from None

    def _settle(self) -> None:
        dss = self.dss
        # Meters would keep a sample of every solve.
        dss("batchedit monitor..* enabled=no\nbatchedit energymeter..* enabled=no")
        dss(f"set tolerance={TOLERANCE_PU} maxiterations=300")
        dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
        self.solve_fundamental()
        self.frequency_hz = float(dss.Solution.Frequency())
        dss("set controlmode=off")

    def solve_fundamental(self) -> None:
        solution = self.dss.Solution
        solution.Mode(0)  # this also drops the last solution as a starting point
        solution.Solve()
        if not solution.Converged() or not np.isfinite(self.volts()).all():
            raise RunError(f"{self.name}: the power flow does not converge in OpenDSS")

    def start_harmonics(self) -> None:
        """Let each spectrum take its size and angle from the fundamental just solved."""
        self.dss.Solution.Mode(15)

    def solve_harmonic(self, order: int) -> None:
        self.dss.Solution.Frequency(order * self.frequency_hz)
        self.dss.Solution.SolveDirect()

    def nodes(self) -> list[str]:
        """In the order of ``volts``."""
        pairs = (name.lower().rpartition(".") for name in self.dss.Circuit.YNodeOrder())
        return [node_name(bus, int(number)) for bus, _, number in pairs]

    def volts(self) -> Complexes:
        return phasors(self.dss.Circuit.YNodeVArray())

    def passive(self) -> list[Element]:
        """Lines, transformers, capacitors, reactors and faults."""
        return self._elements("line transformer autotrans capacitor reactor fault gictransformer")

    def supplies(self) -> list[Element]:
        return self._elements("vsource")

    def devices(self) -> list[Element]:
        """Loads, machines, inverters and current sources."""
        kinds = "load generator pvsystem storage indmach012 isource vccs upfc vsconverter gicline"
        return self._elements(kinds)

    def _elements(self, kinds: str) -> list[Element]:
        found, element, wanted = [], self.dss.CktElement, kinds.split()
        for name in map(str.lower, self.dss.Circuit.AllElementNames()):
            if name.partition(".")[0] not in wanted:
                continue
            self.dss.Circuit.SetActiveElement(name)
            if not element.Enabled():
                continue
            buses = [bus.partition(".")[0].lower() for bus in element.BusNames()]
            conductors = element.NumConductors()
            nodes = [
                node_name(buses[index // conductors], number) if number else None
                for index, number in enumerate(element.NodeOrder())
            ]
            admittance = phasors(element.YPrim()).reshape(len(nodes), len(nodes), order="F")
            found.append(Element(name, buses, nodes, admittance))
        return found


def node_name(bus: str, number: int) -> str:
    return f"{bus}.{'abcn'[number - 1] if number <= 4 else f'n{number}'}"


def phasors(pairs: Any) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)


def cause(error: Exception) -> str:
    """OpenDSS's message on one line, without its error number."""
    return " ".join(re.sub(r"^\(#\d+\)", "", str(error)).split())


def _new_context() -> Any:
    import opendssdirect

    # These switches hold for the whole process. Without the first, even making a context moves the
    # working directory to where it was at the import.
    basic = opendssdirect.dss.Basic
    basic.AllowChangeDir(False)
    basic.AllowEditor(False)
    basic.AllowDOScmd(False)
    context = opendssdirect.dss.NewContext()
    context.Basic.AllowForms(False)
    return context


def _release(context: Any, scratch: str, owner: int) -> None:
    if os.getpid() != owner:  # a forked child must leave its parent's folder
        return
    with suppress(context.DSSException):
        context.Basic.ClearAll()
        _spare.append(context)
    shutil.rmtree(scratch, ignore_errors=True)
