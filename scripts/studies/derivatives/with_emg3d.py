"""A gradient at ten frequencies, by pkn and by emg3d on the same mesh."""

from typing import Any

import numpy as np

from pkn.earth import linearise
from studies.derivatives import cases
from studies.derivatives.cost import OwnGradients, timed


def emg3d_gradient(model: cases.Model, w: np.ndarray, tol: float, **solver: Any) -> np.ndarray:
    """emg3d's gradient of a misfit whose weighted residual is w."""
    import emg3d

    earth, positions = model["earth"], model["receiver"][0]["position"]
    mesh = emg3d.TensorMesh([np.diff(earth[name]) for name in "xyz"], [earth[name][0] for name in "xyz"])
    survey = emg3d.Survey(
        emg3d.TxElectricDipole(np.array(model["source"][0]["points"], float)),
        [emg3d.RxElectricPoint((*position, 0, 0)) for position in positions],
        model["frequencies"],
        noise_floor=1.0,
    )
    simulation = emg3d.Simulation(
        survey,
        emg3d.Model(mesh, np.log(earth["resistivity"]), mapping="LnResistivity"),
        gridding="same",
        max_workers=1,
        receiver_interpolation="linear",
        solver_opts={"tol": tol, **solver},
        tqdm_opts=False,
    )
    simulation.compute()
    survey.data["observed"][...] = survey.data["synthetic"].data - w
    return np.where(earth["resistivity"] < 1e6, simulation.gradient, 0)


def compare(tolerances: list[float], sample: slice = slice(1, None, 7)) -> list[str]:
    """emg3d solves each frequency by itself, so it runs a sample of them, and its time is scaled."""
    model = cases.marine()
    reference = linearise(model, tol=1e-5)
    w = cases.misfit_weights(reference.response.values)
    own = OwnGradients(model, w, reference.jtvec(w))
    lines = own.lines()
    sampled: Any = np.zeros_like(w)
    sampled[..., sample] = w[..., sample]
    wanted, fewer = reference.jtvec(sampled), model | {"frequencies": model["frequencies"][sample]}
    emg3d_gradient(cases.marine(small=True) | {"frequencies": [1.0]}, np.array(1.0), 1e-2)  # compiles its kernels
    for tol in tolerances:
        theirs, gradient = timed(lambda tol=tol: emg3d_gradient(fewer, w[..., sample], tol))  # type: ignore[misc]
        scaled = theirs * len(model["frequencies"]) / len(fewer["frequencies"])
        lines.append(
            f"emg3d, tol {tol:g}: {scaled:.0f} s (from {theirs:.0f} s at {len(fewer['frequencies'])} frequencies), "
            + own.verdict(scaled, cases.relative_error(gradient, wanted))
        )
    return lines
