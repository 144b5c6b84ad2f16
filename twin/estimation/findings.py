"""What an estimator can say beyond the state: what happened, and what is lastingly off."""

from typing import NamedTuple


class Finding(NamedTuple):
    """An event in the plant, or a sensor's fault. Report it once, and again if it changes.

    A later finding of the same kind and element takes the place of the earlier one if they have
    the same start, and a probability of zero withdraws it. Findings of one step with the same start
    may be rival explanations, whose probabilities then add up to one at most.
    """

    kind: str  # as in a scenario's events and faults, such as "gas-leak" or "stuck"
    element: str  # such as "gas/node/24", or a sensor's channel
    start: float  # in seconds, like every time
    size: float | None = None  # in the unit of what it changed; a tap's is in steps
    probability: float = 1.0


class Calibration(NamedTuple):
    """A lasting error of an instrument or of the network's file.

    For an instrument, ``value`` is how much too high it reads. For the network, it is how much
    higher the true parameter is than the file's.
    """

    element: str  # such as "gas/node/24/pressure" or "power/branch/1-2"
    parameter: str  # such as "gain", "offset", "phase", "reactance" or "friction"
    value: float
    std: float
    unit: str  # "%", "°", or the channel's
    prior_std: float  # before any reading; a ``std`` near it means that nothing was learnt
