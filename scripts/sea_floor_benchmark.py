"""Compare pkn with published CSEM responses of a sloping sea floor, and of tilted anisotropy.

FOLDER holds bathymetry/, from the examples of MARE2DEM (Key, 2016), and anisotropy/, from those of EM3DANI (Peng, Han).
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.path import Path as Polygon
from scipy.spatial.transform import Rotation

from pkn.cli.terminal.tables import print_table
from pkn.earth import simulate

_NOISE = 1e-15  # V/m of a unit dipole; a survey records nothing weaker
_FROM_NORTH_EAST_DOWN = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
Rows = Iterator[list[str]]


def read(path: Path) -> np.ndarray:
    return np.genfromtxt(path, None, delimiter=",", names=True, encoding="utf-8")


def solved(model: dict[str, Any]) -> tuple[np.ndarray, str]:
    started = perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return simulate(model).values, f"{perf_counter() - started:.0f} s"


def row(name: str, seconds: str, values: np.ndarray, expected: np.ndarray) -> list[str]:
    differences = np.abs(values / expected - 1)[np.abs(expected) > _NOISE]
    return [name, seconds, str(len(differences)), *(f"{x:.1%}" for x in np.percentile(differences, [50, 90, 100]))]


def section(folder: Path) -> dict[str, Any]:
    """The polygons as cells, under the sea floor as a surface. Their y is x here."""
    regions, floor = read(folder / "regions.csv"), read(folder / "sea_floor.csv")
    x, z = np.arange(-10_000, 40_001, 100.0), np.r_[-10_000:-4000:100.0, -4000:-899:20.0]
    centres = np.stack(np.meshgrid(x[1:] + x[:-1], -z[1:] - z[:-1], indexing="ij"), axis=-1) / 2
    resistivity = np.full(centres.shape[:2], 0.6)
    for number in np.setdiff1d(regions["region"], [1, 4]):  # those are the air and the sea
        own = regions[regions["region"] == number]
        is_inside = Polygon(np.column_stack([own["y_m"], own["z_m"]])).contains_points(centres.reshape(-1, 2))
        resistivity[is_inside.reshape(resistivity.shape)] = own["rho_ohm_m"][0]
    return {
        "earth": {"x": x, "y": [-1, 1], "z": z, "resistivity": resistivity[:, None]},
        "surface": {"x": floor["y_m"], "z": -floor["z_m"], "sea_resistivity": 0.3},
        "grid": {"automatic": True, "refine": 0.5},
    }


def bathymetry(folder: Path) -> Rows:
    table, earth = read(folder / "csem.csv"), section(folder)
    table = table[table["log10_amplitude"] > np.log10(_NOISE)]
    for place in np.unique(table["source_y_m"])[4::8]:
        own = table[table["source_y_m"] == place]
        frequencies, at = np.unique(own["freq_Hz"], return_inverse=True)
        _, firsts, slots = np.unique(own["y_m"], return_index=True, return_inverse=True)
        tilts = np.radians(own["tilt_deg"])
        receivers = [
            {"kind": "electric", "position": [own["y_m"][n], 0, 0.1], "drape": True}
            | {"direction": [np.cos(tilts[n]), 0, -np.sin(tilts[n])]}
            for n in firsts
        ]
        source = {"kind": "electric", "position": [place, 0, -own["source_z_m"][0]], "direction": "x"}
        values, seconds = solved(earth | {"frequencies": frequencies, "source": source, "receiver": receivers})
        expected = 10 ** own["log10_amplitude"] * np.exp(-1j * np.radians(own["phase_lag_deg"]))
        yield row(f"sea floor, source at {place / 1000:g} km", seconds, values[0, slots, at], expected)


def tensor(name: str) -> np.ndarray:
    """The sediment's resistivity in a model such as dip_30 or strike_60."""
    kind, angle = name.split("_")
    turn = Rotation.from_euler("x" if kind == "dip" else "z", float(angle), degrees=True).as_matrix()
    axes = _FROM_NORTH_EAST_DOWN @ turn
    return axes @ np.diag([1, 1, 10] if kind == "dip" else [1, 10, 1]) @ axes.T


def anisotropy(folder: Path) -> Rows:
    layers, reservoirs = read(folder / "csem_layers.csv"), read(folder / "csem_reservoir.csv")
    cases = {f"layers, dip_30, {m}": layers[layers["method"] == m] for m in ("finite_element", "finite_volume")}
    cases |= {f"reservoir, {name}": reservoirs for name in ("dip_30", "dip_60", "strike_30", "strike_60")}
    for title, table in cases.items():
        name = title.split(", ")[1]
        own = table[(table["model"] == name) & (table["source"] == "y") & (np.abs(table["y_m"]) >= 1000)]
        bed = {"z": [-2100, -2000], "resistivity": 50}
        model: dict[str, Any] = {
            "frequencies": [0.25],
            "earth": {"resistivity": 1e8},
            "layer": [{"z": [-1000, 0], "resistivity": 1 / 3.3}, {"z": [-np.inf, -1000], "resistivity": tensor(name)}],
            "source": {"kind": "electric", "position": [0, 0, -950], "direction": "x"},
            "receiver": {"kind": "electric", "position": [[x, 0, -1000] for x in own["y_m"]], "direction": "x"},
        }
        if title.startswith("layers"):
            model["layer"] += [bed, {"z": [-np.inf, -2100], "resistivity": 1}]
        else:
            model["box"] = bed | {"x": [-3000, 3000], "y": [-3000, 3000]}
        values, seconds = solved(model)
        yield row(title.replace("_", " "), seconds, values.ravel(), own["ReEy"] + 1j * own["ImEy"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    rows = [*bathymetry(folder / "bathymetry"), *anisotropy(folder / "anisotropy")]
    print_table("The inline E against the published one", ["model", "time", "values", "median", "90%", "worst"], rows)
