"""The results folder of a run or a replay, from its first log to its scores."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from statistics import median_high
from typing import Any

from twin import cache
from twin.channels import network_of
from twin.errors import RunError
from twin.results.results import Results
from twin.results.scoring import score
from twin.results.store.folder import claim_folder
from twin.results.store.recorder import Recorder
from twin.scenario.attached import named_files
from twin.scenario.study import Study


@dataclass
class Output:
    out: Path | None  # by default a new folder, named ``name``, under runs/
    name: str
    overwrite: bool
    about: Mapping[str, Any]  # for run.json
    truth_every_s: Mapping[str, Collection[float]]  # by network: when a held truth is written

    @cached_property
    def recorder(self) -> Recorder:
        """Claims the folder. Ask after the last check, so that bad input leaves it as it was."""
        folder = claim_folder(self.out, self.name, self.overwrite)
        return Recorder(folder, self.about, self.truth_every_s)

    def results_of(self, work: Callable[[], None], duration_s: float) -> Results:
        """Do the work that feeds the recorder, and score it. However that ends, the files open."""
        try:
            work()
        except RunError as error:
            self.recorder.close(None, str(error))
            # The cause is kept for whoever debugs a simulator of their own.
            raise RunError(
                f"{error}\nWhat was recorded until then is in {self.recorder.folder}"
            ) from error.__cause__
        except BaseException as error:
            if "recorder" in vars(self):
                interrupted = isinstance(error, KeyboardInterrupt)
                self.recorder.close(None, "interrupted" if interrupted else str(error))
            raise
        self.recorder.close(duration_s)
        return score(self.recorder.folder)


def description(study: Study) -> dict[str, Any]:
    scenario = study.resolved()
    files = [*study.files(), *named_files(scenario["simulator"])]
    held_out = [name for name in study.measured if name in study.held_out]
    return {
        "name": study.name,
        "seed": study.scenario.seed,
        "scenario": scenario,
        "inputs": {str(path): cache.file_digest(path) for path in files},
        "notes": list(study.notes),
        "yardsticks": [name for name, choice in study.estimators.items() if choice.is_yardstick],
        "lag_s": study.lag_s,
        "usual_period_s": {name: _usual_period_s(study, name) for name in study.sites},
        "networks": {name: site.drawing() for name, site in study.sites.items()},
        "couplings": [asdict(transfer) for transfer in study.transfers],
        "sampling": {
            "longest_period_s": max((probe.period_s for probe in study.probes), default=0.0),
            "means_s": {probe.channel: probe.period_s for probe in study.probes if probe.averages},
        },
    } | ({"hold_out": {"channels": held_out}} if held_out else {})


def _usual_period_s(study: Study, network: str) -> float:
    """How often most of a network's channels have something new to tell."""
    own_s = [probe.period_s for probe in study.probes if network_of(probe.channel) == network]
    return max(median_high(own_s or study.periods_s(network)), study.step_s(network))
