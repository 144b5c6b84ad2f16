"""Small random networks, written as a user's files. Each function gives its scenario table."""

import numpy as np

from twin.networks.heat.network import MW_PER_KG_S_K


def _tree(rng, loads):
    """Node 1 is the root. Gives each other node's parent, and the load that lies behind it."""
    parents = {node: int(rng.integers(max(1, node - 3), node)) for node in loads}
    behind = {1: 0.0} | loads
    for node in reversed(parents):
        behind[parents[node]] += behind[node]
    return parents, behind


def _loads(rng, mean):
    return {node: mean * rng.lognormal(0, 0.6) for node in range(2, rng.integers(5, 10))}


def _chords(rng, parents):
    """Up to two links that close loops."""
    pairs = [(a, b) for b in parents for a in range(1, b) if parents[b] != a]
    return [pairs[n] for n in rng.choice(len(pairs), rng.integers(3), replace=False)]


def _tables(folder, name, nodes, pipes):
    paths = {"network": folder / f"{name}-nodes.csv", "pipes": folder / f"{name}-pipes.csv"}
    for path, lines in zip(paths.values(), (nodes, pipes), strict=True):
        path.write_text("\n".join(lines) + "\n")
    return {key: str(path) for key, path in paths.items()}


def gas(rng, folder):
    pressure_bar = rng.choice([16, 40, 70])
    loads = _loads(rng, pressure_bar / 10)
    parents, behind = _tree(rng, loads)
    nodes = ["id,kind,load_kg_s,pressure_bar", f"1,source,,{pressure_bar}"]
    nodes += [f"{node},sink,{load:.3f}," for node, load in loads.items()]
    pipes = ["id,from,to,length_km,diameter_m,friction"]
    links = [(parent, node) for node, parent in parents.items()] + _chords(rng, parents)
    for number, (start, end) in enumerate(links, 1):
        kg_m3, m_s = 0.8 * pressure_bar, rng.uniform(2, 6)
        diameter_m = np.sqrt(4 * behind[end] / (np.pi * kg_m3 * m_s))
        pipes.append(f"{number},{start},{end},{rng.uniform(3, 20):.1f},{diameter_m:.3f},0.012")
    return _tables(folder, "gas", nodes, pipes)


def heat(rng, folder):
    supply_c, outlet_c = rng.integers(75, 110), rng.integers(35, 50)
    loads = _loads(rng, rng.choice([0.3, 2.0]))
    parents, behind = _tree(rng, loads)
    nodes = ["id,kind,heat_mw,supply_c,outlet_c", f"1,source,,{supply_c},"]
    nodes += [f"{node},consumer,{load:.3f},,{outlet_c}" for node, load in loads.items()]
    pipes = ["id,from,to,length_m,diameter_mm,wall_mm,roughness_mm,loss_w_per_m_k"]
    for node, parent in parents.items():
        m3_s = behind[node] / (MW_PER_KG_S_K * (supply_c - outlet_c)) / 1000
        diameter_mm = 1000 * np.sqrt(4 * m3_s / (np.pi * rng.uniform(0.6, 1.5)))
        length_m = rng.uniform(100, 1200)
        pipes.append(f"{node},{parent},{node},{length_m:.0f},{diameter_mm:.0f},4,0.1,0.3")
    return _tables(folder, "heat", nodes, pipes)


def power(rng, folder):
    """A MATPOWER case at 110 kV, with one generator and a transformer to a last load at 20 kV."""
    loads = _loads(rng, 12.0)
    parents, _ = _tree(rng, loads)
    low, generator = max(loads) + 1, rng.choice(list(loads))
    buses = ["1 3 0 0 0 0 1 1 0 110 1 1.1 0.9", f"{low} 1 10 3 0 0 1 1 0 20 1 1.1 0.9"]
    for bus, mw in loads.items():
        kind, mvar = 2 if bus == generator else 1, mw * rng.uniform(0.1, 0.4)
        buses.append(f"{bus} {kind} {mw:.2f} {mvar:.2f} 0 0 1 1 0 110 1 1.1 0.9")
    generators = [
        f"{bus} {mw:.1f} 0 999 -999 {pu} 100 1 999 0"
        for bus, mw, pu in ((1, 0, 1.03), (generator, 0.4 * sum(loads.values()), 1.02))
    ]
    branches = [f"{rng.choice(list(loads))} {low} 0.01 0.3 0 0 0 0 0.98 0 1 -360 360"]
    for start, end in [(parent, bus) for bus, parent in parents.items()] + _chords(rng, parents):
        x = rng.uniform(0.015, 0.08)
        r = x * rng.uniform(0.15, 0.6)
        branches.append(f"{start} {end} {r:.4f} {x:.4f} {x / 10:.4f} 0 0 0 0 0 1 -360 360")
    text = "function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in ("bus", buses), ("gen", generators), ("branch", branches):
        text += f"mpc.{name} = [\n" + "".join(f"{row};\n" for row in rows) + "];\n"
    (folder / "grid.m").write_text(text)
    return {"network": str(folder / "grid.m")}
