"""A simulator that the tests attach. As a script, it runs in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import mosaik_api_v3


class Actor(mosaik_api_v3.Simulator):
    """Sends ``script[time]`` from that time on, notes what it hears, and misbehaves on request."""

    def __init__(self):
        model = {"public": True, "params": ["size"], "attrs": ["out", "a", "b", "c"]}
        limb = {"public": False, "params": [], "attrs": ["out"]}
        super().__init__({"type": "time-based", "models": {"Actor": model, "Limb": limb}})
        self.heard, self.out = [], None

    def init(self, sid, time_resolution=1.0, script=None, every=300, diary=None, act=None, at=600):
        self.script, self.every, self.diary, self.act, self.at = script or {}, every, diary, act, at
        self.resolution = time_resolution
        self._misbehave("init")
        return self.meta

    def create(self, num, model, size=0):
        return [{"eid": "0", "type": model, "children": [{"eid": "arm", "type": "Limb"}]}]

    def step(self, time, inputs, max_advance):
        self._misbehave(time)
        self.now, self.out = time, self.script.get(str(time), self.out)
        heard = {attr: next(iter(by.values())) for attr, by in inputs.get("0", {}).items()}
        self.heard.append({"time": time, "resolution": self.resolution, **heard})
        return time if self.act == "stall" and time == self.at else time + self.every

    def get_data(self, outputs):
        if self.act == "mumble" and self.now == self.at:
            return None
        return {eid: {"out": None if self.out == "nothing" else self.out} for eid in outputs}

    def finalize(self):
        self._misbehave("finalize")
        if self.diary:
            Path(self.diary).write_text(json.dumps(self.heard, allow_nan=False))

    def _misbehave(self, moment):
        if moment != self.at:
            return
        if self.act == "raise":
            raise ValueError("the fuse blew")
        if self.act == "exit":
            sys.exit(3)
        if self.act == "freeze":
            time.sleep(600)
        if self.act == "orphan":
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            Path(self.diary).write_text(str(child.pid))
        if self.act in ("die", "orphan"):
            os.kill(os.getpid(), signal.SIGKILL)


class Echo(Actor):
    """Steps only when it is sent something."""

    def __init__(self):
        super().__init__()
        self.meta["type"] = "event-based"

    def step(self, time, inputs, max_advance):
        super().step(time, inputs, max_advance)


if __name__ == "__main__":
    sys.exit(mosaik_api_v3.start_simulation(Actor(), configure_logging=False))
