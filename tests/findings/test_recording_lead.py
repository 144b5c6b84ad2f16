import twin
from twin.commands.printing import show
from twin.results.report.recording import Recording
from twin.results.scoring import metrics_only, unscored

P2, P3, P4, P5 = (f"gas/node/{node}/pressure" for node in "2345")


def test_a_recording_leads_with_findings_and_suspects_the_sensors_that_they_blame(
    scripted, run, tmp_path, capsys
):
    keys = scripted(
        [
            (300, "gas-leak", "gas/node/4", 0, 0.2, 0.9),
            (600, "stuck", P2, 300, float("nan"), 0.8),
            (900, "bias", P3, 600, 1.0, 0.9),
            (1200, "bias", P3, 600, 1.0, 0.0),  # withdrawn
        ],
        [(P4, "gain", 4.0, 0.1, "%", 0.33), (P5, "gain", 0.5, 0.1, "%", 0.33)],
        sensor=[{"kind": "pressure", "sigma": 1.0}],
    )
    with unscored():
        recorded = run(keys | {"estimators": []})
    samples = recorded.measurements[["time", "channel", "value"]]
    samples.to_csv(tmp_path / "export.csv", index=False)
    with metrics_only():
        results = twin.replay(keys, tmp_path / "export.csv", out=tmp_path / "out")
    recording = Recording(results.run, results.metrics)
    assert {each.channel: recording.evidence(each) for each in recording.suspects.sensors} == {
        P2: "from 5min, it is stuck (80%)",
        P4: "its gain is off by 4.00 %, which is beyond its data sheet",
    }
    assert recording.latest_findings()[1][0] == "0s: gas leaks at gas node 4, 0.2 kg/s (90%)"
    show(results)
    titles = ["State at", "What mine found", "Suspect sensors", "How far to trust it"]
    assert sorted(titles, key=capsys.readouterr().out.index) == titles
