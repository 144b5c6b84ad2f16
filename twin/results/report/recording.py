"""What the page and the terminal say first of a recording: its state, its findings, its suspect
sensors, and how far to trust each."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from twin.channels import quantity_of
from twin.results.report.export import Cell, Figure, Table, percent
from twin.results.report.state import State
from twin.results.report.wording import chance, sentence
from twin.results.scores.held_out import NARROW, PLAUSIBLE, TOO_WIDE, UNTESTED, groups_in
from twin.results.scores.ranking import overall, to_lowest
from twin.results.scores.summary import SCORE_NAMES, figure, ranked_by
from twin.results.scores.suspects import Suspect, suspects

UNCHECKED = (
    "No sensor was held out, so nothing independent checks the estimates or their intervals. "
    "To check them, replay with --hold-out-each device."
)
INTERVALS = {
    NARROW: "its intervals are too narrow, or a held-out sensor is off",
    TOO_WIDE: "the stated σ is over twice the error, so that coverage proves little",
    UNTESTED: "the sensors' own σ sets that, so its intervals are untested",
    PLAUSIBLE: "its intervals are plausible",
}
FIGURES = {
    "samples": "Readings",
    "typical_rmse": "Typical RMSE",
    "rmse": "RMSE",
    "bias": "Bias",
    "scatter": "Scatter",
    "reading_std": "Readings' spread",
}
MOST_FINDINGS = 3  # at the top of the page
NIS_RANGE = (0.5, 2.0)  # a factor of two in variance is within what data sheets leave open


class Recording:
    no_findings = "No estimator reported an event or a fault. Not all of them look for any."

    def __init__(self, run: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        self._run, self._metrics = run, metrics
        self.suspects = suspects(metrics)
        estimator, self.chosen_for = self._chosen()
        self.state = State(run, metrics["recording"], estimator)
        self.held_out = metrics.get("held_out") or {"channels": [], "quantities": {}}
        self.tags: Mapping[str, str] = run["replay"].get("tags", {})
        self.in_turn = run.get("hold_out", {}).get("each")

    def _chosen(self) -> tuple[str, str]:
        """The estimator that gives the state, and why.

        Innovations favour one that follows a faulty sensor, so they do not decide alone.
        """
        metrics, states = self._metrics, self._metrics["recording"]["state"]
        ranked, key = list(overall(to_lowest(metrics))), ranked_by(metrics)
        why = f"ranks first by {SCORE_NAMES[key]}" if len(ranked) > 1 else ""
        flagging = [name for name in ranked if metrics["estimators"][name]["bad_data"]]
        is_faulty = any(each.named_by for each in self.suspects.sensors)
        if key != "held_out_rmse" and is_faulty and flagging and flagging[0] != ranked[0]:
            return flagging[0], "is the best of those that reject bad data"
        sound = [name for name in states if not metrics["estimators"][name]["failed"]]
        return next(iter([*ranked, *sound, *states]), ""), why

    def named(self, channel: str) -> str:
        """Its owner knows a sensor by its tag."""
        tag = self.tags.get(channel, channel)
        return channel if tag == channel else f"{tag}, {channel}"

    def latest_findings(self) -> tuple[str, list[str], int]:
        """Whose they are, a few in words, and how many more there are."""
        estimators = self._metrics["estimators"]
        for name in sorted(estimators, key=lambda name: name != self.state.estimator):
            own = estimators[name].get("findings") or {}
            if latest := own.get("latest", [])[-MOST_FINDINGS:]:
                lines = [f"{self.state.when(each['start'])}: {_told(each)}" for each in latest]
                return name, lines, own["alarms"] - len(latest)
        return "", [], 0

    def evidence(self, suspect: Suspect) -> str:
        said = [
            f"from {self.state.when(each['start'])}, "
            + _told(each).replace(f"the sensor {each['element']}", "it")
            for each in suspect.findings
        ]
        return "; ".join([*said, *suspect.evidence])

    def about_suspects(self) -> str:
        found, sensors = self.suspects, len(self._metrics["recording"]["sensors"])
        count = len(found.sensors)
        said = [
            f"{count or 'None'} of {sensors:,} channels {'are' if count > 1 else 'is'} suspect."
        ]
        if not found.witnesses:
            said = ["No estimator can judge the sensors.", *said[: bool(count)]]
        said += [
            f"{name} disagrees with most sensors, so check the network, the units and the σ first."
            for name in found.doubted
        ]
        return " ".join(said)

    def about_trust(self) -> list[str]:
        """Of the estimator that gives the state."""
        name = self.state.estimator
        scores, order = self.held_out["quantities"].get(name, {}), [*INTERVALS, None]
        gravest_first = sorted(scores, key=lambda each: order.index(scores[each]["intervals"]))
        said = [self._about_quantity(q, scores[q]) for q in gravest_first if scores[q]["samples"]]
        if not said:
            is_asked = "held_out" in self._metrics
            said.append("No held-out reading could be scored." if is_asked else UNCHECKED)
        for part, nis in self._metrics["estimators"].get(name, {}).get("nis", {}).items():
            fit = "larger than" if nis > NIS_RANGE[1] else "as large as"
            fit = "smaller than" if nis < NIS_RANGE[0] else fit
            said.append(f"In {part}, its innovations are {fit} it expects (NIS {figure(nis)}).")
        if residuals := self._metrics["recording"]["residuals"].get(name, {}).values():
            far = sum(each["far"] * each["samples"] for each in residuals)
            said.append(
                f"{far / sum(each['samples'] for each in residuals):.1%} of all readings lie over "
                "3σ from its estimates; noise alone explains up to 0.3%."
            )
        return said

    def _about_quantity(self, quantity: str, scores: Mapping[str, Any]) -> str:
        """Pooled, a channel with too wide an interval could make up for one with too narrow."""
        name = self.state.estimator
        rows = [
            row
            for row in self.held_out["channels"]
            if row["estimator"] == name and quantity_of(row["channel"]).name == quantity
        ]
        worst = max(row["rmse"] or 0.0 for row in rows)
        size = f"{figure(scores['typical_rmse'])} {rows[0]['unit']} RMS"
        text = f"Held-out {quantity}: {name} and the readings differ by {size}"
        text += f" at a typical channel and {figure(worst)} at worst" * (len(rows) > 1)
        if not (judged := scores["intervals"]):
            return f"{text}, and states no interval."
        counts = Counter(row["intervals"] for row in rows)
        others = [f"{each} at {counts[each]}" for each in (NARROW, TOO_WIDE) if counts[each]]
        apart = f" By channel, they are {' and '.join(others)} of {len(rows)}."
        text += f". It covers {scores['coverage']:.0%}; {INTERVALS[judged]}."
        return text + apart * (bool(others) and counts[judged] < len(rows))

    def about_held_out(self) -> str:
        groups = groups_in(self._run)
        channels = len({channel for group in groups for channel in group["channels"]})
        count = f"{channels:,} channel{'s' * (channels != 1)}"
        if self.in_turn:
            return (
                f"Each {self.in_turn} was held out in turn: {count} in {len(groups):,} turns. "
                "The state rests on all sensors."
            )
        return f"No estimator got a reading of the {count} held out, in the history or after."

    def options(self) -> str:
        """Those of the command that held out the same."""
        words = [
            w for p in self._run.get("hold_out", {}).get("patterns", ()) for w in ("--hold-out", p)
        ]
        words += ["--hold-out-each", self.in_turn] if self.in_turn else []
        return f" {shlex.join(words)}".rstrip()

    def tables(self) -> dict[str, Table]:
        found = {
            "suspects": self.suspect_table(),
            "held-out": self.held_out_table(),
            "held-out-channels": self._held_out_channels(),
            "residuals": self._residuals(),
        }
        return {name: table for name, table in found.items() if table.rows}

    def suspect_table(self) -> Table:
        rows = [
            [self.named(each.channel), self.evidence(each), ", ".join(each.named_by) or None]
            for each in self.suspects.sensors
        ]
        return Table(["Sensor", "Evidence", "Named by"], rows)

    def held_out_table(self) -> Table:
        """By quantity and estimator."""
        quantities = dict.fromkeys(quantity_of(row["channel"]) for row in self.held_out["channels"])
        labelled = [
            ((f"{quantity} ({unit})", name), own[quantity])
            for quantity, unit in quantities
            for name, own in self.held_out["quantities"].items()
            if quantity in own
        ]
        return self._scores(["Quantity"], labelled)

    def _held_out_channels(self) -> Table:
        grouped = self.in_turn in ("device", "pattern")
        labelled = [
            (
                (
                    *[row["group"]] * grouped,
                    f"{self.named(row['channel'])} ({row['unit']})",
                    row["estimator"],
                ),
                row,
            )
            for row in self.held_out["channels"]
        ]
        return self._scores([*["Held out"] * grouped, "Channel"], labelled)

    def _scores(self, labels: list[str], labelled: Sequence[tuple[tuple[str, ...], Any]]) -> Table:
        """A row's last label is its estimator. Of rows alike in the others, the best is bold."""
        rivals: dict[tuple[str, ...], list[tuple[float, int]]] = {}
        rows: list[list[Cell]] = []
        for names, own in labelled:
            if own["rmse"] is not None and names[-1] not in self.held_out["unranked"]:
                error = own.get("typical_rmse", own["rmse"])
                rivals.setdefault(names[:-1], []).append((error, len(rows)))
            figures = [own.get(key) for key in FIGURES]
            stated = [own["std"], own["sigma"], percent(own["coverage"]), own["intervals"]]
            rows.append([*names, *figures, *stated])
        headings = ["Estimator", *FIGURES.values()]
        headings += ["Estimator's σ", "Sensor's σ", "95% coverage", "Intervals"]
        best = {min(each)[1] for each in rivals.values() if len(each) > 1}
        return Table([*labels, *headings], rows, best)

    def _residuals(self) -> Table:
        recording = self._metrics["recording"]
        residuals, rows = recording["residuals"].get(self.state.estimator, {}), list[list[Cell]]()
        for channel, sensor in recording["sensors"].items():
            own = residuals.get(channel, {})
            rows.append(
                [
                    f"{self.named(channel)} ({quantity_of(channel).unit})",
                    *(sensor["samples"] - sensor["missing"], sensor["missing"]),
                    *(own.get("mean"), own.get("innovation_rms")),
                    *(_fine_percent(own.get(key)) for key in ("far", "flagged")),
                ]
            )
        headings = ["Sensor", "Readings", "Missing", "Mean residual", "Innovation RMS"]
        return Table([*headings, "Beyond 3σ", "Flagged"], rows)


def _told(finding: Mapping[str, Any]) -> str:
    said = sentence(finding["kind"], finding["element"], finding["size"])
    return f"{said} ({chance(finding['probability'])})"


def _fine_percent(share: float | None) -> Figure | None:
    return None if share is None else Figure(f"{share:.1%}")
