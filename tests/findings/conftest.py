from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def scripted():
    """Makes the keys of a scenario whose estimator ``mine`` says what it is told to."""

    def keys(script=(), calibrated=(), use="Scripted", **changes):
        options = {"script": list(script), "calibrated": list(calibrated)}
        return {
            "duration": "1h",
            "history": "0s",
            "gas": {"network": "gas5"},
            "sensor": [{"kind": "pressure"}, {"kind": "flow"}],
            "estimators": ["mine"],
            "estimator": {"mine": {"use": f"detectives:{use}", **options}},
        } | changes

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield keys
