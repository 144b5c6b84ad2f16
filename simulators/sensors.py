"""All of a scenario's sensors, with their noise and faults."""

from typing import Any

import numpy as np

from twin.channels import matching
from twin.clock import seconds, ticks
from twin.errors import RunError

from .base import Adapter, Inputs, merged, received


class SensorSimulator(Adapter):
    model = "Sensors"
    held_inputs = ("frame", "period")
    event_outputs = ("samples", "log")

    def prepare(self, **params: Any) -> None:
        self.sensors = self.study.sensors(self.study.run_span)
        self.channels = np.array(self.sensors.channels, dtype=object)

    def advance(self, tick: int, inputs: Inputs) -> int | None:
        if not len(self.channels):
            return None
        time_s = seconds(tick)
        for pattern, period_s in merged(received(inputs, "period")).items():
            rows = matching([pattern], self.sensors.channels)
            if not len(rows) or ticks(period_s) < 1:
                raise RunError(
                    f'{self.sid}: period: cannot sample "{pattern}" every {period_s} s; it must '
                    "match a measured channel"
                )
            self.sensors.periods[rows] = ticks(period_s)
        try:
            scan = self.sensors.scan(time_s, merged(received(inputs, "frame")))
        except KeyError as error:
            raise RunError(f"{self.sid}: no connected frame has the channel {error}") from None

        def columns(rows: Any) -> dict[str, Any]:
            return {
                "time": [time_s] * len(rows),
                "channel": self.channels[rows].tolist(),
                "value": scan.value[rows].tolist(),
                "sigma": scan.sigma[rows].tolist(),
            }

        # Fault labels go into the log only, which no estimator is connected to.
        due = np.flatnonzero(scan.due)
        self.outputs["samples"] = columns(np.flatnonzero(scan.due & ~scan.lost))
        arrival = [None if lost else time_s for lost in scan.lost[due].tolist()]
        lost_by = [None if each is not None else "sensor" for each in arrival]
        fault = [scan.faults.get(row) for row in due.tolist()]
        self.outputs["log"] = {
            "measurements": columns(due) | {"arrival": arrival, "fault": fault, "lost_by": lost_by}
        }
        return self.sensors.next_tick(tick)
