"""Does `fusion` find, size and place a leak of 2% of GasLib-40's flow, in the field?"""

import argparse
import sys
import tomllib
from collections import Counter
from functools import partial
from importlib.resources import files

import numpy as np
import stepping

from twin.errors import RunError
from twin.pipeline.history import prepare
from twin.results.scores.findings import scores_of
from twin.scenario.study import Study

LEAK_SHARE = 0.02  # of the mean flow that the sources supplied in the history
SIZED_WITHIN = 0.2
HOUR_MIN = 60
JUDGED_AFTER_H = (1, 3)  # the target is for the first
# The meters also have the field's lasting errors, dead bands and skew.
SENSORS = [{"kind": "pressure", "sigma": "0.1%"}, {"kind": "flow", "sigma": "0.5%"}]
MARKS = {"found": "found as a leak", "sized": "sized within 20%", "named": "true node named"}
MARKS |= {"all": "all three", "first": "true node first"}


def scenario(rng):
    """The leak begins on any minute from one to three hours into a run, at any time of day."""
    suite = tomllib.loads((files("twin.scenarios") / "suite/gas-events.toml").read_text())
    start_min = int(rng.integers(HOUR_MIN, 3 * HOUR_MIN))
    keys = {"gas": suite["gas"], "sensor": SENSORS, "truth": "field", "history": "1d"}
    keys |= {"seed": int(rng.integers(2**31)), "time_of_day": f"{rng.integers(24)}h"}
    keys["duration"] = f"{start_min + max(JUDGED_AFTER_H) * HOUR_MIN + 1}min"
    study = Study(keys | {"estimation": {"reference": "true"}})
    view = prepare(study)[0].networks["gas"]
    is_supply = [channel.endswith("/supply") for channel in view.model.channels]
    flow_kg_s = view.history.reference[:, is_supply].sum(axis=1).mean()
    leak = {"kind": "gas-leak", "size": round(float(LEAK_SHARE * flow_kg_s), 2)}
    leak["channels"] = str(rng.choice(study.sites["gas"].elements("gas-leak")))
    return keys | {"event": [leak | {"start": f"{start_min}min"}]}


def run_case(seed, number, verbose=False):
    """The marks at each time of judging, or None if the plant cannot run; and a line of text."""
    try:
        keys = scenario(np.random.default_rng([seed, number]))
        world = stepping.simulate(keys)
    except RunError as error:
        return None, f"the plant cannot run it: {error}"
    leak = world.study.scenario.event[0]
    text = f"{leak.size} kg/s at {leak.channels[0]} from {leak.start:.0f} s"
    try:
        _, words = stepping.estimate(world)
    except Exception as error:  # one case's failure must not cost the others
        if verbose:
            raise
        return {hours: Counter(failed=1) for hours in JUDGED_AFTER_H}, f"{text}: FAILED: {error!r}"
    if verbose:
        print(keys)
        stepping.print_findings(world, words)
    marks = {hours: judge(world, words, leak.start + 3600 * hours) for hours in JUDGED_AFTER_H}
    first = marks[JUDGED_AFTER_H[0]]
    if not first["found"]:
        return marks, f"{text}: not found as a leak"
    return marks, f"{text}: {first['size']:.3g} kg/s, {first['probability']:.0%} on the true node"


def judge(world, words, time_s):
    """By the findings that stand at this time. To call it a load's step is not to find it."""
    said = [word for word in words if word.time <= time_s]
    scores = scores_of(said, world.record, len(world.study.measured), time_s, time_s)
    (leak,) = scores["incidents"]
    marks = Counter(false=scores["false_alarms"])
    if leak["right_kind"]:
        is_sized = leak["size_error"] is not None and abs(leak["size_error"]) <= SIZED_WITHIN
        marks.update(found=1, sized=is_sized, named=leak["among_named"], first=leak["right_place"])
        marks.update(all=is_sized and leak["among_named"], size=leak["size"] or 0.0)
        marks.update(probability=leak["place_probability"], delay_s=leak["delay_s"])
    return marks


def main():
    options, cases = stepping.parse_options(argparse.ArgumentParser(description=__doc__), 50), 0
    totals = {hours: Counter() for hours in JUDGED_AFTER_H}
    with stepping.mapping(options.jobs) as each:
        results = each(partial(run_case, options.seed, verbose=options.verbose), options.numbers)
        for number, (marks, text) in zip(options.numbers, results, strict=True):
            if not marks or not marks[JUDGED_AFTER_H[0]]["all"] or options.verbose:
                print(f"{text}: {stepping.command('leak', options.seed, number)}", flush=True)
            cases += bool(marks)
            for hours, own in (marks or {}).items():
                totals[hours].update(own)
    print(f"\n{cases} leaks ran, and the plant could not run {len(options.numbers) - cases}.")
    print("The target is all three after 1 h, in 90% of the cases.")
    for hours, total in totals.items() if cases else ():
        shares = [f"{text} {total[key] / cases:.0%}" for key, text in MARKS.items()]
        print(f"After {hours} h: {', '.join(shares)}; {total['false']} false alarms in all.")
        if found := total["found"]:
            print(
                f"  Those found took {total['delay_s'] / found / 60:.0f} min, and gave the true "
                f"node a probability of {total['probability'] / found:.0%}, on average."
            )
    return int(any(total["failed"] for total in totals.values()))


if __name__ == "__main__":
    sys.exit(main())
