"""What instruments report, in earths for which the answer is known."""

from itertools import product

import numpy as np
import pytest
from oracles.layered import layered_reference

from pkn import InputError
from pkn.earth import load, simulate
from pkn.earth.formulation.apparent import apparent_conductivity, heights_over_ground
from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.model.materials import MU0
from pkn.earth.readers.describe import describe

HALF_SPACE = {"earth": {"resistivity": 1e14}, "layer": [{"z": [-np.inf, 0], "resistivity": 50}]}


def pair(source, receiver, directions=("xyz", "xyz"), kind="magnetic"):
    return {
        "source": [{"kind": "magnetic", "position": source, "direction": directions[0], "strength": 3}],
        "receiver": [{"kind": kind, "position": receiver, "direction": directions[1]}],
    }


def apparent_resistivity_of_empymod(model):
    description = describe(model)
    heights = heights_over_ground(description.overview, description.survey.sensors)
    readout = Readout(description.survey, "both", Calibration(*[np.zeros(1)] * 5, heights=heights))
    secondary = layered_reference(model)
    if "frequencies" in model:
        secondary -= layered_reference(model | {"earth": {"resistivity": 1e14}, "layer": []})
    with np.errstate(divide="ignore"):
        return 1 / apparent_conductivity(readout, np.moveaxis(secondary, -1, 0))


@pytest.mark.parametrize(
    ("model", "pairs"),
    [
        (
            {"frequencies": [10], "earth": {"resistivity": 50}} | pair([0, 0, 0], [0.6, 0.3, 0.8]),
            product(range(3), repeat=2),
        ),
        ({"frequencies": [10]} | HALF_SPACE | pair([0, 0, 0.01], [4, 0, 0.01]), [(1, 1), (2, 2), (2, 0), (0, 2)]),
        (
            {"frequencies": [400, 1e5]} | HALF_SPACE | pair([0, 0, 30], [7, 4, 33], kind="coil"),
            product(range(3), repeat=2),
        ),
        ({"times": [0.01], "waveform": "step-off"} | HALF_SPACE | pair([0, 0, 0], [9, 0, 0]), [(0, 0), (1, 1), (2, 2)]),
        (
            {
                "times": [0.01],
                "waveform": {"times": [-0.02, -0.01, 0], "currents": [0, 2, 0]},
                "earth": {"resistivity": 50},
            }
            | pair([0, 0, 0], [9, 0, 3], ("z", "z"), "coil"),
            [(0, 0)],
        ),
    ],
    ids=["borehole", "ground", "airborne", "late", "late in a whole space"],
)
def test_the_apparent_resistivity_of_a_uniform_earth_is_its_own(model, pairs):
    np.testing.assert_allclose(
        apparent_resistivity_of_empymod(model)[(slice(None), *zip(*pairs, strict=True))], 50, rtol=0.015
    )


@pytest.mark.parametrize("method", ["auto", "rational"])
def test_a_bird_reports_ppm_of_the_primary_also_where_it_is_null_coupled(method, tmp_path):
    model = {"frequencies": [8000], "report": ["PPM", "phase"]} | HALF_SPACE | pair([0, 0, 30], [8, 0, 30], ("z", "xz"))
    simulate(model, method=method).save(tmp_path / "bird.h5")
    response, primary = load(tmp_path / "bird.h5"), 3 / (4 * np.pi * 8**3)
    secondary = layered_reference(model) + np.array([[0], [primary]])
    np.testing.assert_allclose(response.report("secondary"), secondary, rtol=0.01)
    np.testing.assert_allclose(response.report("ppm"), 1e6 * secondary / [[primary], [-primary]], rtol=0.01)
    np.testing.assert_allclose(response.report("apparent resistivity"), 50, rtol=0.02)
    polar = response.report("amplitude") * np.exp(1j * np.radians(response.report("phase")))
    np.testing.assert_allclose(polar, response.values)
    response.write_csv(tmp_path / "bird.csv")
    heading = (tmp_path / "bird.csv").read_text().split()[0]
    assert heading.endswith(",error_bound,unit,ppm_real,ppm_imag,phase_deg,discretisation_error")


@pytest.mark.parametrize("method", ["auto", "rational"])
def test_a_transient_loses_its_primary_while_the_current_flows(method, tmp_path):
    waveform = {"times": [-2e-3, -1e-3, 0], "currents": [0, 2, 0]}
    model = {"gates": [[-7e-4, -5e-4], [2e-4, 4e-4]], "waveform": waveform, "base_frequency": 50} | HALF_SPACE
    model |= pair([0, 0, 30], [8, 0, 30], ("z", "z"), "coil")
    simulate(model, refine=0.5, method=method).save(tmp_path / "gated.h5")
    response, peak = load(tmp_path / "gated.h5"), -3 * MU0 * 2000 / (4 * np.pi * 8**3)
    np.testing.assert_allclose((response.values - response.report("secondary"))[0, 0], [peak, 0], rtol=1e-9)
    np.testing.assert_allclose(response.report("ppm"), 1e6 * response.report("secondary") / peak)
    assert response.at(gates=[[2e-4, 4e-4]]).values[0, 0, 0] == pytest.approx(response.values[0, 0, 1], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"frequencies": [1], "report": ["secundary"]}, "did you mean 'secondary'"),
        ({"times": [1], "waveform": "step-off", "report": "phase"}, "applies to frequencies"),
        ({"frequencies": [1], "report": "ppm"} | pair([0, 0, 0], [1, 0, 0], kind="electric"), "without electrodes"),
        ({"times": [1], "waveform": "step-off", "report": "ppm"} | pair([0, 0, 0], [1, 0, 0], kind="coil"), "infinite"),
    ],
)
def test_a_report_that_means_nothing_is_refused_before_the_run(entries, message):
    with pytest.raises(InputError, match=message):
        describe(HALF_SPACE | pair([0, 0, 0], [1, 0, 0]) | entries)
