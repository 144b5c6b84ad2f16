"""The scenario file: sensors and their faults."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from twin.scenario.fields import Ids, Period, Positive, Probability, Size, Table, Texts, Time
from twin.sensing.amount import Amount


def _noise_size(amount: Amount) -> Amount:
    if amount.unit == "sigma" or amount.value <= 0:
        raise ValueError('must be positive, in the channel\'s unit or a share like "2%"')
    return amount


Sigma = Annotated[Size, AfterValidator(_noise_size)]


class SensorBase(Table):
    name: str | None = None
    at: Ids = Field(default_factory=lambda: ["all"])
    """Buses or nodes, or ``"all"``."""
    period: Period = 300.0
    noise: Literal["gaussian", "biased", "laplace", "cauchy"] = "gaussian"
    bias: Size | None = None
    """The mean error. With ``noise = "biased"`` it defaults to one σ."""
    min_sigma: Positive = 1e-3
    """The least σ, in the channel's unit, where σ is a share of the reading."""


class Pmu(SensorBase):
    """Phasors of bus voltage, injected current and branch currents."""

    kind: Literal["pmu"]
    sigma: Sigma = Amount(0.02)
    current_sigma: Sigma | None = None
    """For currents, where it differs from ``sigma``."""
    branches: Ids = Field(default_factory=lambda: ["all"])
    """Branch ends as ``"near-far"``. By default, every branch at the buses."""
    injection: bool = True


class PressureMeter(SensorBase):
    """Gas pressure at nodes."""

    kind: Literal["pressure"]
    sigma: Sigma = Amount(1.0, "%")


class FlowMeter(SensorBase):
    """The gas taken or supplied at nodes, and the flow at both ends of pipes."""

    kind: Literal["flow"]
    sigma: Sigma = Amount(2.0, "%")
    min_sigma: Positive = 0.01
    pipes: Ids = Field(default_factory=list)


Sensor = Annotated[Pmu | PressureMeter | FlowMeter, Field(discriminator="kind")]


class Window(Table):
    """Something that holds for some channels, from ``start`` up to but not including ``end``."""

    channels: Texts = Field(min_length=1)
    """One or more patterns, in which ``*`` stands for anything."""
    name: str | None = None
    start: Time = 0.0
    end: Time | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must be later than start")
        return self


class FaultBase(Window):
    probability: Probability = 1.0
    """The share of samples in the window that are hit."""


class Outlier(FaultBase):
    """Gross errors of random sign."""

    kind: Literal["outlier"]
    size: Size = Amount(10.0, "sigma")
    up_to: Size | None = None
    """Draws each error's size evenly between ``size`` and this."""
    probability: Probability = 0.05


class Bias(FaultBase):
    """A constant offset."""

    kind: Literal["bias"]
    size: Size


class Dropout(FaultBase):
    """Samples that never leave the sensor."""

    kind: Literal["dropout"]


Fault = Annotated[Outlier | Bias | Dropout, Field(discriminator="kind")]
