"""The named estimators, and their options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from twin.estimation.coupled import CoupledTrackers
from twin.estimation.filters import CUBATURE, KALMAN
from twin.estimation.protocol import Estimator, Setup
from twin.estimation.static import LeastSquares
from twin.estimation.tracker import Tracker
from twin.estimation.weights import WindowWeights
from twin.estimation.workshop import UNTUNED, Workshop


class Options(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, protected_namespaces=()
    )


class FilterOptions(Options):
    """A setting that is given is not tuned."""

    noise: float | None = Field(None, gt=0)
    model_noise: float | None = Field(None, gt=0)
    alpha: float | None = Field(None, gt=0, le=1)
    beta: float | None = Field(None, ge=0, le=1)
    joint: bool = True


class RobustOptions(FilterOptions):
    window: int = Field(5, ge=1, le=1000)


class LearningOptions(FilterOptions):
    layers: int = Field(3, ge=1, le=16)
    units: int = Field(80, ge=1, le=2048)
    window: int = Field(5, ge=1, le=200)
    updates: int = Field(1200, ge=20)


def _each_network(
    setup: Setup, options: FilterOptions, build: Callable[[Workshop], Tracker]
) -> Estimator:
    fixed = options.model_dump(include=set(UNTUNED), exclude_none=True)
    trackers = {name: build(Workshop(setup, name, fixed, options.joint)) for name in setup.networks}
    return CoupledTrackers(trackers, setup.transfers if options.joint else ())


def wls(setup: Setup, options: Options) -> Estimator:
    """Static weighted least squares, under the steady network equations."""
    return LeastSquares(setup)


def kf(setup: Setup, options: FilterOptions) -> Estimator:
    """The Kalman filter, with Holt's forecasts and linearised pipes."""
    return _each_network(setup, options, lambda shop: replace(shop.holt(), filter=KALMAN))


def robust_kf(setup: Setup, options: RobustOptions) -> Estimator:
    """kf, with each reading's variance scaled by a window of its innovations."""
    weighting = WindowWeights(options.window)
    return _each_network(
        setup, options, lambda shop: shop.robust(replace(shop.holt(), filter=KALMAN), weighting)
    )


def sckf(setup: Setup, options: FilterOptions) -> Estimator:
    """The square-root cubature filter on the nonlinear pipes, with Holt's forecasts."""
    return _each_network(setup, options, lambda shop: replace(shop.holt(), filter=CUBATURE))


def _sckf_learning(kind: str, setup: Setup, options: LearningOptions) -> Estimator:
    def build(shop: Workshop) -> Tracker:
        if shop.view.model.static:
            return replace(shop.holt(), filter=CUBATURE)
        sizes = (options.layers, options.units, options.window, options.updates)
        return replace(shop.learned_loads(kind, *sizes), filter=CUBATURE)

    return _each_network(setup, options, build)


def sckf_mlp(setup: Setup, options: LearningOptions) -> Estimator:
    """sckf, with gas and heat loads forecast by a multi-layer perceptron."""
    return _sckf_learning("MLP", setup, options)


def sckf_lstm(setup: Setup, options: LearningOptions) -> Estimator:
    """sckf, with gas and heat loads forecast by an LSTM."""
    return _sckf_learning("LSTM", setup, options)


@dataclass(frozen=True)
class Recipe:
    build: Callable[[Setup, Any], Estimator]
    options: type[Options]
    needs: tuple[str, ...] = ()  # one of these networks
    least_history: int = 0  # samples

    @property
    def summary(self) -> str:
        return self.build.__doc__ or ""


RECIPES = {
    "wls": Recipe(wls, Options),
    "kf": Recipe(kf, FilterOptions),
    "robust-kf": Recipe(robust_kf, RobustOptions),
    "sckf": Recipe(sckf, FilterOptions),
    "sckf-mlp": Recipe(sckf_mlp, LearningOptions, ("gas", "heat"), 250),
    "sckf-lstm": Recipe(sckf_lstm, LearningOptions, ("gas", "heat"), 250),
}
