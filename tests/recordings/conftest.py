from types import SimpleNamespace

import pandas as pd
import pytest

from twin.recordings.alignment import Aligned
from twin.recordings.reader import Form, read_recording
from twin.recordings.spill import spill_near
from twin.scenario.study import Study


@pytest.fixture
def aligned(tmp_path):
    """What a replay would give its estimators, the history included, of a table or a CSV text."""

    def align(keys, table, history="0s"):
        if isinstance(table, str):
            (path := tmp_path / "m.csv").write_text(table, encoding="utf-8")
        else:
            table.to_parquet(path := tmp_path / "m.parquet")
        study = Study(keys, {"history": history}, replayed=True)
        recorded = read_recording(path, study.measured, Form())
        with spill_near(tmp_path) as spill:
            found = Aligned(recorded, study, spill)
            tables = [
                pd.DataFrame({"time": time_s, "channel": past.channels, "value": value})
                for past in found.past()
                for time_s, value in zip(past.times_s, past.value, strict=True)
            ]
            rows = [
                (scan.time, *row)
                for scan in found.scans()
                for row in zip(scan.channel, scan.value, scan.sigma, scan.arrival, strict=True)
            ]
        tables.append(pd.DataFrame(rows, columns=["time", "channel", "value", "sigma", "arrival"]))
        return SimpleNamespace(
            **vars(found)
            | {"samples": pd.concat(tables), "warnings": [*recorded.notes, *found.warnings]}
        )

    return align
