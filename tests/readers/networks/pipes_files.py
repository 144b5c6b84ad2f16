"""Small networks in the form in which pandapipes saves them."""

import json

from twin.scenario.study import Study

GAS = {
    "density": ("InterExtra", {"x": [263.15, 283.15], "y": [0.83, 0.77]}),  # 0.8 at 0 °C
    "viscosity": ("Constant", {"value": 1.1e-5}),
    "compressibility": ("Linear", {"slope": -0.0022, "offset": 1.0}),
}
WATER = {
    "density": ("Constant", {"value": 975.0}),
    "viscosity": ("Constant", {"value": 4e-4}),
    "heat_capacity": ("Constant", {"value": 4182.0}),
}


def tagged(module, kind, content, **more):
    return {"_module": module, "_class": kind, "_object": json.dumps(content), **more}


def frame(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    data = [[row.get(column) for column in columns] for row in rows]
    content = {"columns": columns, "index": list(range(len(rows))), "data": data}
    return tagged("pandas.core.frame", "DataFrame", content, orient="split")


def saved(path, fluid, tables):
    module, kind = "pandapipes.properties.fluids", "liquid" if "heat_capacity" in fluid else "gas"
    properties = {
        name: tagged(module, f"FluidProperty{form}", terms) for name, (form, terms) in fluid.items()
    }
    entries = {name: frame(t) if isinstance(t, list) else t for name, t in tables.items()}
    entries["fluid"] = tagged(
        module, "Fluid", {"name": kind, "fluid_type": kind, "all_properties": properties}
    )
    net = {"_module": "pandapipes.pandapipes_net", "_class": "pandapipesNet", "_object": entries}
    path.write_text(json.dumps(net))
    return path


def between(start, end, **cells):
    return {"from_junction": start, "to_junction": end, **cells}


def pipe(start, end, length_km=0.5, **cells):
    return between(start, end, length_km=length_km, inner_diameter_mm=100.0, k_mm=0.1) | cells


def nominal(network, path, **keys):
    """The site, and the plant's first values at the nominal loads."""
    table = {"network": str(path), "profile": "constant", "spread": 0, **keys}
    study = Study({"duration": "1h", "history": "0s", "estimators": [], network: table})
    plant = study.plant(network, study.run_span)
    return study.sites[network], dict(zip(plant.channels, plant.step(0.0, {}), strict=True))


def saved_table(path, name):
    """By index, read with nothing of twin's."""
    table = json.loads(json.loads(path.read_text())["_object"][name]["_object"])
    rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
    return dict(zip(table["index"], rows, strict=True))
