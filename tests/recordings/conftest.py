from types import SimpleNamespace

import pandas as pd
import pytest

from twin.recordings.alignment import Aligned
from twin.recordings.reader import Form, files_of, read_recording
from twin.recordings.spill import spill_near
from twin.scenario.study import Study

GAS = {"history": "0s", "estimators": ["robust-wls"], "gas": {"network": "gas5"}}


@pytest.fixture
def aligned(tmp_path):
    """What a replay would give its estimators, the history included, of a table or a CSV text."""

    def align(keys, table, history="0s"):
        if isinstance(table, str):
            (path := tmp_path / "m.csv").write_text(table, encoding="utf-8")
        else:
            table.to_parquet(path := tmp_path / "m.parquet")
        study = Study(keys, {"history": history}, replayed=True)
        recorded = read_recording(path, study, Form())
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


class Read:
    """An export, read through a tag map."""

    def __init__(self, study, paths, form):
        self.study, self.recorded = study, read_recording(paths, study, Form(**form))
        self.samples = pd.concat(self.recorded.pieces()).sort_values("time", kind="stable")
        self.notes = "\n".join([*self.recorded.notes, *study.notes])

    def of(self, channel):
        return self.samples[self.samples["channel"] == channel].dropna(subset="value")

    def values(self, channel):
        return self.of(channel)["value"].tolist()

    def stamps(self, channel):
        return self.recorded.midnight + pd.to_timedelta(self.of(channel)["time"].to_numpy(), "s")

    def period_s(self, channel):
        return next(probe.period_s for probe in self.study.probes if probe.channel == channel)


@pytest.fixture
def read(tmp_path):
    """Takes the export's text or files, and the map's rows or whole text."""

    def call(export, tags, networks=GAS, keys=None, **form):
        if isinstance(export, str):
            (tmp_path / "export.csv").write_text(export, encoding="utf-8")
            export = tmp_path / "export.csv"
        text = tags if isinstance(tags, str) else "\n".join(["tag,channel,unit", *tags])
        (tmp_path / "tags.csv").write_text(text, encoding="utf-8")
        table = {"tags": str(tmp_path / "tags.csv")} | (keys or {})
        study = Study(networks | {"recording": table}, replayed=True)
        return Read(study, files_of(export, study.files()), form)

    return call
