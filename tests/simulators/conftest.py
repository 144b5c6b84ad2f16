import subprocess
from pathlib import Path

import pytest

OUTSIDERS = Path(__file__).with_name("outsiders.py")


@pytest.fixture
def actor():
    """Makes a ``[[simulator]]`` table. A connection is ``(from, to)`` or a table."""

    def table(*connections, name="actor", remote=False, **params):
        how = {"cmd": f'%(python)s "{OUTSIDERS}" %(addr)s'} if remote else {}
        return (how or {"python": f"{OUTSIDERS}:Actor"}) | {
            "name": name,
            "model": "Actor",
            "params": params,
            "connections": [
                each if isinstance(each, dict) else {"from": each[0], "to": each[1]}
                for each in connections
            ],
        }

    return table


@pytest.fixture
def ring(small):
    """Makes the keys of half an hour of the gas ring alone."""

    def keys(**changes):
        return {
            "duration": "30min",
            "history": "0s",
            "gas": small()["gas"],
            "sensor": [{"kind": "pressure"}],
        } | changes

    return keys


@pytest.fixture
def children(monkeypatch):
    """The simulators' processes that a test starts. None may outlive it."""
    started = []

    class Watched(subprocess.Popen):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            if options.get("start_new_session"):
                started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Watched)
    yield started
    alive = [process for process in started if process.poll() is None]
    for process in alive:
        process.kill()
    assert not alive
