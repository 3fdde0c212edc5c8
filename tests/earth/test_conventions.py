"""Units, axes, the time sign and source normalisation, each against a closed form for a whole space.

The forms are from Ward and Hohmann, "Electromagnetic theory for geophysical applications", with exp(+iωt).
"""

import numpy as np
import pytest
from scipy.special import erfc

from pkn.earth import simulate

MU, SIGMA, FREQUENCY = 4e-7 * np.pi, 0.5, 20.0
S = 2j * np.pi * FREQUENCY
SOURCE, RECEIVER = np.array([3.0, -7.0, 11.0]), np.array([83.0, 43.0, -49.0])
TIMES = np.geomspace(1e-3, 2e-2, 5)
TILTED = np.array([2.0, -1.0, 2.0]) / 3


@pytest.fixture(params=["layers", "total field"])
def whole_space(request):
    def solve(source, receivers, steps=None, **signal):
        model = {"earth": {"resistivity": 1 / SIGMA}, "source": source, "receiver": receivers}
        way = {} if request.param == "layers" else {"steps": steps} if steps else {"method": "rational"}
        return simulate(model | (signal or {"frequencies": [FREQUENCY]}), **way)

    return solve


def dipole(kind, position, direction="xyz", **more):
    return {"kind": kind, "position": position, "direction": direction, **more}


def own_field(moment, offset):
    """H of a magnetic dipole, or σE of an electric one."""
    r = np.linalg.norm(offset)
    x, unit = np.sqrt(S * MU * SIGMA) * r, offset / r
    return np.exp(-x) / (4 * np.pi * r**3) * (unit * (unit @ moment) * (x * x + 3 * x + 3) - moment * (x * x + x + 1))


def cross_field(moment, offset):
    """H of an electric dipole, or -E / (iωμ) of a magnetic one."""
    r = np.linalg.norm(offset)
    x = np.sqrt(S * MU * SIGMA) * r
    return (1 + x) * np.exp(-x) / (4 * np.pi * r**3) * np.cross(moment, offset)


def assert_within(values, expected, share=0.01):
    assert np.linalg.norm(np.ravel(values) - expected) < share * np.linalg.norm(expected)


def test_a_magnetic_dipole_has_its_moment_in_a_m2(whole_space):
    kinds = ("magnetic", "electric", "coil")
    response = whole_space(dipole("magnetic", SOURCE, 3 * TILTED, strength=5), [dipole(k, RECEIVER) for k in kinds])
    h, e, coil = response.values.reshape(3, 3)
    assert response.units[::3] == ("A/m", "V/m", "V/m^2")
    assert_within(h, own_field(5 * TILTED, RECEIVER - SOURCE))
    assert_within(e, -S * MU * cross_field(5 * TILTED, RECEIVER - SOURCE))
    assert_within(coil, -S * MU * own_field(5 * TILTED, RECEIVER - SOURCE))


def test_an_electric_dipole_has_its_moment_in_a_m(whole_space):
    response = whole_space(dipole("electric", SOURCE, TILTED), [dipole(k, RECEIVER) for k in ("electric", "magnetic")])
    e, h = response.values.reshape(2, 3)
    assert_within(e, own_field(TILTED, RECEIVER - SOURCE) / SIGMA)
    assert_within(h, cross_field(TILTED, RECEIVER - SOURCE))


def test_a_wire_carries_its_current_from_first_point_to_last_and_is_reciprocal(whole_space):
    wire = {"kind": "wire", "points": [SOURCE - 20 * TILTED, SOURCE + 20 * TILTED]}
    nodes, weights = np.polynomial.legendre.leggauss(8)
    expected = 20 * weights @ [own_field(TILTED, RECEIVER - SOURCE - 20 * x * TILTED) for x in nodes] / SIGMA
    assert_within(whole_space(wire | {"strength": 7}, dipole("electric", RECEIVER)).values, 7 * expected)
    assert_within(whole_space(dipole("electric", RECEIVER), wire).values, expected)


def test_a_loop_is_right_handed_about_its_direction(whole_space):
    radius, x = 60.0, np.sqrt(S * MU * SIGMA) * 60
    response = whole_space(dipole("loop", SOURCE, "z", radius=radius), dipole("magnetic", SOURCE, "z"))
    assert_within(response.values, [(1 + x) * np.exp(-x) / (2 * radius)])


def broadside_step_on(kind, t):
    """The parallel field 100 m beside a dipole."""
    x = 100 * np.sqrt(MU * SIGMA / (4 * t))
    shape = erfc(x) + (4 * x**3 + 2 * x) * np.exp(-x * x) / np.sqrt(np.pi)
    return -shape / (4 * np.pi * 100**3) / (SIGMA if kind == "electric" else 1)


@pytest.mark.parametrize("kind", ["magnetic", "electric"])
def test_transients_follow_the_current(kind, whole_space):
    def on(t):
        return broadside_step_on(kind, t)

    source, receiver = dipole(kind, [0, 0, 0], "z"), dipole(kind, [100, 0, 0], "z")
    response = whole_space(source, receiver, steps=3000, times=2 * TIMES, waveform="step-off")
    np.testing.assert_allclose(response.values.ravel(), on(np.inf) - on(2 * TIMES), rtol=0.02, atol=0.002 * abs(on(1)))
    times = 2 * TIMES[1:]
    lags = times[:, None] + np.linspace(0, 2e-3, 201)
    expected = {
        "step-on": on(times),
        "impulse": (on(times * 1.0001) - on(times / 1.0001)) / (2e-4 * times),
        "ramp": 3 * (on(np.inf) - on(lags).mean(axis=1)),
    }
    for name, values in expected.items():
        waveform = {"times": [-2e-3, 0], "currents": [3, 0]} if name == "ramp" else name
        assert_within(response.at(times=times, waveform=waveform).values, values, 0.02)


def test_whole_fields_have_the_units_and_axes_of_receivers():
    model = {"earth": {"resistivity": 1 / SIGMA}, "frequencies": [FREQUENCY]}
    model |= {"source": dipole("electric", SOURCE, TILTED), "receiver": dipole("electric", RECEIVER, "x")}
    fields = simulate(model, fields=[FREQUENCY]).fields
    cell = [np.searchsorted(nodes, x) - 1 for nodes, x in zip(fields.nodes, RECEIVER, strict=True)]
    centre = np.array([nodes[i : i + 2].mean() for nodes, i in zip(fields.nodes, cell, strict=True)])
    assert_within(fields.electric[0, 0, :, *cell], own_field(TILTED, centre - SOURCE) / SIGMA, 0.03)
    assert_within(fields.magnetic[0, 0, :, *cell], cross_field(TILTED, centre - SOURCE), 0.03)
