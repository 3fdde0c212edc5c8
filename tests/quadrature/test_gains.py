"""The rules on the paper's cases, against their reference values."""

import numpy as np
import pytest
from dense import reference

import pkn
from studies.gain_cases import Model, recurrence_of

STEPS = range(200, 801, 40)


@pytest.fixture(scope="module")
def run_of(tmp_path_factory):
    cache = tmp_path_factory.mktemp("runs")
    return lambda model: pkn.Run(recurrence_of(model, 800, cache), "steps")


def gain(run, model, rule, steps):
    """As docs/method.md defines it, from what a user's calls give."""
    shifts, exact = model.reference()
    gauss, ours = (
        np.linalg.norm([run.evaluate(shifts, name, m) - exact for m in steps], axis=(2, 3)) for name in ("gauss", rule)
    )
    relative = gauss / np.linalg.norm(exact, axis=(1, 2))
    is_converging = (relative >= 1e-8) & (relative <= 3e-2)
    return np.exp(np.log(gauss[is_converging] / ours[is_converging]).mean())


@pytest.mark.parametrize(
    ("model", "average", "match", "smooth", "kn"),
    [
        (Model((300, 300), 1), 10.2, 14.1, 21.9, pytest.approx(36.2, rel=0.05)),
        (Model((300, 300), 4), 4.5, 5.8, 9.3, pytest.approx(13.1, rel=0.05)),
        (Model((40, 50, 60), 1), 1.1, 1.8, 3.8, pytest.approx(19.5, abs=2)),  # rounding moves it from 18 to 21
        (Model((40, 50, 60), 6), 1.1, 1.8, 2.8, pytest.approx(10.1, rel=0.05)),
    ],
)
def test_each_rule_gains_over_gauss_what_the_manual_says(run_of, model, average, match, smooth, kn):
    """The table is in docs/method.md. kn-smooth is slow, so its figures here are those of every fourth step count."""
    run = run_of(model)
    assert gain(run, model, "average", STEPS) == pytest.approx(average, abs=0.07)
    assert gain(run, model, "kn-match", STEPS) == pytest.approx(match, rel=0.05)
    assert gain(run, model, "kn-smooth", STEPS[::4]) == pytest.approx(smooth, rel=0.05)
    assert gain(run, model, "kn", STEPS) == kn


@pytest.mark.parametrize("rule", ["kn-match", "kn-smooth"])
def test_a_chosen_damper_converges_smoothly_and_can_be_read_and_reused(run_of, rule):
    run, (shifts, exact) = run_of(Model((300, 300), 1)), reference("diffusion2d")
    errors = [abs(run.evaluate(shifts[-1], rule, m) - exact[-1, 0, 0]).item() for m in range(300, 312)]
    assert abs(np.diff(np.log(errors))).max() < 0.1
    damper = run.damper(rule, 300)
    np.testing.assert_allclose(run.evaluate(shifts, damper, 300), run.evaluate(shifts, rule, 300), rtol=1e-10)
