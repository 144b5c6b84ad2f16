"""The sensors of a recording that deserve a visit, and the evidence against each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from scipy.special import bdtrc

from twin.channels import quantity_of
from twin.results.scores.recording import FAR_SIGMAS
from twin.results.scores.summary import figure

SOUND_RATE = 0.01  # of a sound sensor's readings are flagged or far, with room for a rough model
LEAST_SHARE = 0.05  # fewer bad readings are outliers, which the estimators are there to handle
FALSE_ALARM = 0.01  # the chance that a recording of sound sensors names any
MISSING_SHARE = 0.2
ONE_SIDED = 0.8  # the far residuals' mean over their mean size, from which they have a direction
MOST_ACCUSED = 0.5  # an estimator that disagrees with more of the sensors is itself the suspect


class Suspect(NamedTuple):
    channel: str
    share: float  # of its readings that are bad or missing
    evidence: list[str]
    findings: list[Mapping[str, Any]]  # the likeliest against it, if there is one
    named_by: list[str]  # the estimators that blame it, or that it often disagrees with


class Suspects(NamedTuple):
    sensors: list[Suspect]  # the surest first
    witnesses: list[str]  # the estimators that were heard
    doubted: list[str]  # those that disagree with most sensors


def suspects(metrics: Mapping[str, Any]) -> Suspects:
    """Estimators that flag bad data are heard before others, which spread a fault around it."""
    sensors, residuals = metrics["recording"]["sensors"], metrics["recording"]["residuals"]
    accused = {
        name: {c: share for c, each in own.items() if (share := _bad_share(each, len(own)))}
        for name, own in residuals.items()
        if own and not metrics["estimators"][name]["failed"]
    }
    doubted = [
        name for name, own in accused.items() if len(own) > max(MOST_ACCUSED * len(sensors), 1)
    ]
    heard = [name for name in accused if name not in doubted]
    heard = [name for name in heard if metrics["estimators"][name]["bad_data"]] or heard
    found, offsets = [], _held_out_offsets(metrics)
    for channel, sensor in sensors.items():
        named_by = [name for name in heard if channel in accused[name]]
        shares, evidence = [accused[name][channel] for name in named_by], []
        if named_by:
            strongest = named_by[shares.index(max(shares))]
            evidence += _disagreement(residuals[strongest][channel], quantity_of(channel).unit)
            if sensor["lowest"] == sensor["highest"]:
                evidence.append("its reading never changes")
        elif bias := offsets.get(channel):
            side, unit = "below" if bias > 0 else "above", quantity_of(channel).unit
            evidence.append(f"held out, it reads {figure(abs(bias))} {unit} {side} the estimate")
        if (missing := sensor["missing"] / sensor["samples"]) >= MISSING_SHARE:
            evidence.append(f"{missing:.0%} of its readings are missing")
        blamed, miscalibrated = (
            {
                name: own[channel]
                for name, own in metrics["recording"][key].items()
                if channel in own
            }
            for key in ("blamed", "miscalibrated")
        )
        evidence += [
            f"its {each['parameter']} is off by {figure(each['value'])} {each['unit']}, which is "
            "beyond its data sheet"
            for each in list(miscalibrated.values())[:1]
        ]
        findings = sorted(blamed.values(), key=lambda each: each["probability"])[-1:]
        if evidence or findings:
            named_by = list(dict.fromkeys([*blamed, *miscalibrated, *named_by]))
            found.append(Suspect(channel, max(shares or [missing]), evidence, findings, named_by))
    found.sort(key=lambda each: (-len(each.named_by), -len(each.findings), -each.share))
    return Suspects(found, heard, doubted)


def _held_out_offsets(metrics: Mapping[str, Any]) -> dict[str, float]:
    """An estimate can follow a sensor that is lastingly off, until that is held out. These are the
    least biases of the sensors that no estimator's σ accounts for."""
    biases: dict[str, list[float]] = {}
    for row in metrics.get("held_out", {}).get("channels", ()):
        if None not in (row["bias"], row["std"], row["sigma"]):
            is_far = abs(row["bias"]) > FAR_SIGMAS * math.hypot(row["std"], row["sigma"])
            biases.setdefault(row["channel"], []).append(row["bias"] * is_far)
    return {channel: min(each, key=abs) for channel, each in biases.items()}


def _bad_share(residuals: Mapping[str, Any], sensors: int) -> float:
    """The share of far or flagged readings, or zero if chance would explain it."""
    share, samples = max(residuals["far"], residuals["flagged"] or 0.0), residuals["samples"]
    if share < LEAST_SHARE:
        return 0.0
    chance = bdtrc(round(share * samples) - 1, samples, SOUND_RATE)
    return float(share) if chance * sensors < FALSE_ALARM else 0.0


def _disagreement(residuals: Mapping[str, Any], unit: str) -> list[str]:
    found = []
    if residuals["far"]:
        mean, size = residuals["far_mean"], residuals["far_size"]
        side = "off" if abs(mean) < ONE_SIDED * size else "above" if mean > 0 else "below"
        found.append(
            f"{residuals['far']:.0%} of its readings are over {FAR_SIGMAS:g}σ {side} the estimate, "
            f"by {figure(size)} {unit} on average"
        )
    if residuals["flagged"]:
        found.append(f"{residuals['flagged']:.0%} were flagged as bad data")
    return found
