"""A grid's recording and its truth, made by pandapower and NumPy. It uses nothing of twin's,
so that it shares no assumption with the estimators. pandas only holds the tables."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

STEP_S = 300
GRIDS = {"ieee14": pandapower.networks.case14, "ieee39": pandapower.networks.case39}
PMU_SHARE, SCADA_SHARE = 0.35, 0.7  # of the buses
PMU_NOISE, POWER_NOISE, VOLTAGE_NOISE = 0.001, 0.01, 0.002  # shares of the value
LEAST_POWER_NOISE, LEAST_CURRENT_NOISE = 0.1, 0.0005  # in MW or Mvar, and in pu
# Class 0.5: the limits of the ratio error, and of the phase error in minutes.
RATIO_LIMIT, VOLTAGE_MINUTES, CURRENT_MINUTES = 0.005, 20, 30
LINE_ERRORS = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.04, "c_nf_per_km": 0.08}  # the largest
ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv")}


def record(grid, steps, rng, file):
    """Saves the grid as its owner believes it to be. Gives the readings and the truth, each with
    a column for each channel, and the buses with PMUs and with SCADA."""
    net = GRIDS[grid]()
    pp.to_json(net, str(file))
    for column, limit in LINE_ERRORS.items():
        net.line[column] *= 1 + rng.uniform(-limit, limit, len(net.line))
    buses = rng.permutation(net.bus.index).tolist()
    pmus, scada = buses[: round(PMU_SHARE * len(buses))], buses[-round(SCADA_SHARE * len(buses)) :]
    voltage, power = _solve(net, _schedule(net, steps, rng))
    # The frequency strays by some 10 mHz, so against the clock all phasors turn on and on.
    turns = rng.random() + np.cumsum(0.01 * _wander(rng, steps, 1, 3)[:, 0]) * STEP_S
    voltage = voltage.mul(np.exp(2j * np.pi * turns), axis=0)
    truth, readings = {}, {}
    seen = {bus: voltage[bus].to_numpy() * _transformer(rng, VOLTAGE_MINUTES) for bus in voltage}
    for bus in voltage:
        at, true = f"power/bus/{bus}", voltage[bus].to_numpy()
        truth |= _parts(f"{at}/v", true)
        truth |= {f"{at}/v_mag": abs(true), f"{at}/v_angle": np.angle(true, deg=True)}
        if bus in pmus:
            readings |= _parts(f"{at}/v", _noisy(rng, seen[bus], PMU_NOISE))
        if bus in scada:
            readings[f"{at}/v_mag"] = _noisy(rng, abs(seen[bus]), VOLTAGE_NOISE).real
    for (at, bus), mva in power.items():
        current = np.conj(mva / net.sn_mva / voltage[bus].to_numpy())
        read = current * _transformer(rng, CURRENT_MINUTES)
        truth |= {f"{at}/p": mva.real, f"{at}/q": mva.imag}
        if bus in pmus and "branch" in at:
            truth |= _parts(f"{at}/i", current)
            readings |= _parts(f"{at}/i", _noisy(rng, read, PMU_NOISE, LEAST_CURRENT_NOISE))
        if bus in scada:
            read_mva = seen[bus] * read.conj() * net.sn_mva
            for name, part in ("p", read_mva.real), ("q", read_mva.imag):
                readings[f"{at}/{name}"] = _noisy(rng, part, POWER_NOISE, LEAST_POWER_NOISE).real
    times = pd.date_range("2024-03-12", periods=steps, freq=f"{STEP_S}s", name="time")
    return pd.DataFrame(readings, times), pd.DataFrame(truth, times), sorted(pmus), sorted(scada)


def _wander(rng, steps, count, lasting_steps):
    """(steps, count), each with a standard deviation of one."""
    kept, series = np.exp(-1 / lasting_steps), rng.normal(size=(steps, count))
    for step in range(1, steps):
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


def _held(rng, steps, count, mean_steps):
    """(steps, count) between −1 and 1, which an operator sets anew now and then."""
    number = np.cumsum(rng.random((steps, count)) < 1 / mean_steps, axis=0)
    return np.take_along_axis(rng.uniform(-1, 1, (steps + 1, count)), number, axis=0)


def _schedule(net, steps, rng):
    """By table and column: (steps, elements). Each load is a blend of homes and of works."""
    hour = (np.arange(steps) * STEP_S / 3600 % 24)[:, None]
    homes = 0.6 + 0.2 * np.exp(-(((hour - 7.5) / 1.5) ** 2))
    homes += 0.35 * np.exp(-(((hour - 19) / 2.2) ** 2))
    works = 0.62 + 0.15 * (np.tanh(hour - 7) - np.tanh((hour - 17) / 1.5))
    loads, machines = len(net.load), len(net.gen)
    blend = rng.random(loads)
    level = blend * homes + (1 - blend) * works
    level *= 1 + 0.03 * _wander(rng, steps, loads, 30) + 0.005 * rng.normal(size=level.shape)
    load_mw = level * net.load.p_mw.to_numpy()
    load_mvar = level * net.load.q_mvar.to_numpy() * (1 + 0.08 * _wander(rng, steps, loads, 40))
    demand = load_mw.sum(axis=1, keepdims=True) / net.load.p_mw.sum()
    shares = 1 + 0.12 * _held(rng, steps, machines, 36)
    schedule = {("load", "p_mw"): load_mw, ("load", "q_mvar"): load_mvar}
    schedule["gen", "p_mw"] = demand * shares * net.gen.p_mw.to_numpy()
    for table in "gen", "ext_grid":
        count = len(net[table])
        moves = 0.01 * _held(rng, steps, count, 60) + 0.0007 * _wander(rng, steps, count, 6)
        schedule[table, "vm_pu"] = net[table].vm_pu.to_numpy() + moves
    return schedule


def _solve(net, schedule):
    """Each bus's voltage in pu, and by element and bus the complex power that its meter sees."""
    voltages, powers = [], []
    for step in range(len(schedule["load", "p_mw"])):
        for (table, column), values in schedule.items():
            net[table][column] = values[step]
        pp.runpp(net, numba=False, init="results" if step else "auto")
        voltages.append(net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)))
        taken = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
        for shunt, bus in net.shunt.bus.items():  # which counts as part of the grid
            taken[bus] -= net.res_shunt.p_mw[shunt] + 1j * net.res_shunt.q_mvar[shunt]
        now = {(f"power/bus/{bus}", bus): mva for bus, mva in taken.items()}
        for table, sides in ENDS.items():
            for near, far in sides, sides[::-1]:
                flows = net[f"res_{table}"]
                entering = (
                    flows[f"p_{near}_mw"].to_numpy() + 1j * flows[f"q_{near}_mvar"].to_numpy()
                )
                ends = zip(net[table][f"{near}_bus"], net[table][f"{far}_bus"], strict=True)
                for (a, b), mva in zip(ends, entering, strict=True):
                    now[f"power/branch/{a}-{b}", a] = mva
        powers.append(now)
    power = {key: np.array([each[key] for each in powers]) for key in powers[0]}
    return pd.DataFrame(voltages).reset_index(drop=True), power


def _transformer(rng, minutes):
    """Its lasting error as a factor, anywhere within its class."""
    ratio, phase = rng.uniform(-1, 1, 2)
    return (1 + RATIO_LIMIT * ratio) * np.exp(1j * np.radians(phase * minutes / 60))


def _noisy(rng, values, share, least=0.0):
    noise = rng.normal(size=len(values)) + 1j * rng.normal(size=len(values))
    return values + np.maximum(share * abs(values), least) * noise


def _parts(name, phasors):
    return {f"{name}_re": phasors.real, f"{name}_im": phasors.imag}
