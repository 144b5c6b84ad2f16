import numpy as np
import pytest

from twin.clock import format_duration, parse_duration, stamp_of, ticks

RATES = (25, 30, 50, 60, 100, 120)
PMUS = {
    "duration": "1/2s",
    "history": "1s",
    "estimators": ["wls", "bound"],
    "power": {"network": "ieee33", "step": "1/60s"},
    "sensor": [{"kind": "pmu", "branches": [], "period": "1/60s"}],
}


@pytest.mark.parametrize("rate", RATES)
def test_a_year_of_frames_is_exactly_a_year(rate):
    assert ticks(parse_duration(f"1/{rate}s")) * rate * 86400 * 365 == ticks(parse_duration("365d"))


@pytest.mark.parametrize("text", ["1/60s", "1/120s", "2h3s7/30s", "40ms", "1s1/12000s"])
def test_a_fraction_is_written_as_it_was_read(text):
    assert format_duration(parse_duration(text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("16.666667ms", 'like "1/60s"'),
        ("1/7s", "divides 12,000"),
        ("1/0s", "is not a time"),
        ("1/2000s", "shorter than a millisecond"),
    ],
)
def test_a_time_that_the_clock_cannot_keep_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_duration(text)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("per_s", [1e3, 1e6])
@pytest.mark.parametrize("cut", [np.round, np.floor])
def test_a_rounded_stamp_falls_on_its_frame(rate, per_s, cut):
    frames, period = np.arange(2 * rate), ticks(1 / rate)
    stamps_s = cut(frames * per_s / rate) / per_s
    assert [stamp_of(each, [period]) for each in stamps_s] == list(frames * period)


@pytest.mark.parametrize("links", [[], [{"delay": "0s"}]], ids=["direct", "linked"])
def test_a_run_at_60_frames_a_second_estimates_every_frame_in_time(run, links):
    results = run(PMUS | {"link": links, "estimators": PMUS["estimators"][: 2 - len(links)]})
    for table in results.truth, results.measurements, results.estimates:
        assert np.unique(table["time"]).tolist() == (np.arange(30) / 60).tolist()
    assert (results.measurements["arrival"] == results.measurements["time"]).all()
    for record in results.run["estimators"].values():
        assert record["samples"] == {"used": len(results.measurements)}
    assert results.run["scenario"]["power"]["step"] == "1/60s"
    assert results.scores["coverage"]["wls"].min() > 0.85
