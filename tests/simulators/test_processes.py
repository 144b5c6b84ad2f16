"""Separate processes and real time change how a run goes, and not what it gives."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import mosaik
import pytest
from mosaik_api_v3.connection import RemoteException

from twin.cosim import pacing

TABLES = (
    "truth",
    "measurements",
    "estimates",
    "innovations",
    "steps",
    "events",
    "incidents",
    "calibrations",
)


def assert_same_files(one, other):
    for name in TABLES:
        file = f"{name}.parquet"
        assert (one.folder / file).read_bytes() == (other.folder / file).read_bytes(), name


def test_processes_give_the_same_files_from_the_same_cache(
    small, actor, run, children, monkeypatch
):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "findings")
    faster = {"from": "actor.out", "to": "sensors.period", "time_shifted": True}
    scenario = small(
        duration="30min",
        history="1h",
        estimators=["wls"],
        estimator={"wls": {"use": "detectives:Talkative"}},
        coupling=[{"kind": "gas-turbine", "bus": 33, "gas_node": "b", "full_pressure": 70}],
        link=[{"delay": "2s", "jitter": "2s", "loss": 0.1}],
        estimation={"wait": "3s"},
        event=[{"kind": "gas-leak", "channels": "gas/node/a", "size": 2, "start": "10min"}],
        fault=[{"kind": "stuck", "channels": "gas/node/a/*", "start": "5min"}],
        simulator=[actor(("wls.rmse", "actor.a"), faster, script={"600": {"gas/*": 100}})],
    )
    together = run(scenario)
    cached = set(Path(os.environ["TWIN_CACHE"]).iterdir())
    apart = run(scenario, set={"processes": True, "real_time": 1e6})
    assert [process.returncode for process in children] == [0] * 5
    assert together.run["estimators"]["wls"]["steps"] == 6
    assert (len(apart.events), len(apart.calibrations)) == (1, 1)
    assert_same_files(together, apart)
    assert set(Path(os.environ["TWIN_CACHE"]).iterdir()) == cached


def test_a_listening_simulator_is_on_loopback_and_sends_its_input_errors_back(ring):
    command = [sys.executable, "-m", "twin.simulators", "heat", "0", "--listen"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            address = process.stdout.readline().decode().split()[-1]
            assert address.startswith("127.0.0.1:")
            config = {"Heat": {"connect": address}}
            with (
                mosaik.World(config, skip_greetings=True, configure_logging=False) as world,
                pytest.raises(RemoteException, match=r"has no \[heat\]"),
            ):
                world.start("Heat", scenario=ring())
            assert (process.wait(60), process.stderr.read()) == (2, b"")
        finally:
            process.kill()


@pytest.fixture
def clock(monkeypatch):
    """A wall clock that moves only when everything is asleep."""
    now = [0.0]

    async def sleep(span_s):
        until = now[0] + span_s
        for _ in range(50):
            await asyncio.sleep(0)
        now[0] = max(now[0], until + 1e-9)

    monkeypatch.setattr(pacing, "monotonic", lambda: now[0])
    monkeypatch.setattr(pacing, "sleep", sleep)
    return now


def test_a_paced_run_follows_the_clock_and_gives_the_same_files(ring, run, clock):
    scenario = ring(estimators=["wls"], link=[{"delay": "1s"}], estimation={"wait": "2s"})
    paced = run(scenario, set={"real_time": 60})
    assert clock[0] == pytest.approx(30, abs=0.25)
    assert paced.run["real_time"]["max_lag_s"] < 0.5
    assert "real_time = 60: the lag behind the clock" in paced.run["notes"][-1]
    assert_same_files(paced, run(scenario))


def test_lag_is_how_late_each_time_s_work_ends(clock):
    pacer = pacing.Pacer(10)

    async def work():
        for time_s, cost_s in (0, 0.5), (10, 3.0), (20, 0.5), (30, 0.0):
            await pacer.wait(time_s, lambda: None)
            clock[0] += cost_s
            lag = pacer.done(time_s)
        return lag

    assert asyncio.run(work()) == pytest.approx(
        {"mean_lag_s": (0.5 + 3 + 2.5 + 1.5) / 4, "max_lag_s": 3, "last_lag_s": 1.5}
    )
    assert pacer.remark(step_s=10)[0] == "warnings"
    assert pacer.remark(step_s=60)[0] == "notes"
