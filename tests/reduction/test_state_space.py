import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pkn
from pkn.cli import main
from pkn.quadrature.projection import Projection

BAND = 1j * np.geomspace(1e-3, 1, 7)


def plate(n=24, p=3):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    sources = np.zeros((n * n, p))
    sources[n * (n // 2) + 3 + 5 * np.arange(p), np.arange(p)] = 100.0 ** np.arange(p)
    return sp.csr_array(sp.kronsum(line, line)), sources


def distance(values, truth):
    roots = np.sqrt(np.abs(np.einsum("sii->si", truth))) + 1e-150
    return (np.abs(values - truth) / roots[:, :, None] / roots[:, None]).max()


def inside(low, high, angle=np.pi / 2):
    rng = np.random.default_rng(0)
    return low * (high / low) ** rng.random(200) * np.exp(1j * angle * np.clip(rng.uniform(-2, 2, 200), -1, 1))


def by_matrices(small, shifts):
    return np.array([small.C @ np.linalg.solve(s * np.eye(small.order) - small.A, small.B) + small.D for s in shifts])


def assert_stable_and_passive(small):
    assert all(matrix.dtype == float for matrix in (small.A, small.B, small.C, small.D))
    assert np.array_equal(small.A, np.diag(small.poles)) and (small.poles < 0).all()
    assert np.array_equal(small.C, small.B.T)
    assert np.linalg.eigvalsh(small.D).min() >= -1e-14 * np.abs(small.D).max()


@pytest.fixture(scope="module")
def short_run():
    return pkn.block_lanczos(*plate(60), 25, shifts=BAND)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["polynomial", "rational"]), st.sampled_from([1e-3, 1e-7]))
def test_a_model_is_within_its_errors_of_a_dense_solve(seed, method, tol):
    rng = np.random.default_rng(seed)
    unit, n = 10.0 ** rng.integers(-8, 8), 70
    nodes = unit * 10 ** rng.uniform(-3, 1, n)
    nodes[: seed % 2] = 0
    b = rng.standard_normal((n, 4)) * 10.0 ** rng.integers(-6, 6, 4)
    b[:, 2], b[:, 3] = 0, 3 * b[:, 0]
    mass = rng.uniform(1, 2, n)
    run = pkn.block_lanczos(np.diag(nodes), b, tol=1e-8, shifts=unit * BAND, mass=mass, method=method)
    small = run.state_space(unit * BAND, tol)
    assert_stable_and_passive(small)
    shifts = inside(*small.band)
    truth = b.T / (nodes + shifts[:, None, None] * mass) @ b
    assert distance(by_matrices(small, shifts), truth) <= small.total_error <= tol + 2e-8


@pytest.mark.parametrize("rule", ["kn", "kn-match", "gauss", "average", pkn.Damper(0.3, relative=True)])
def test_it_follows_the_rule_where_the_rules_differ(short_run, rule):
    small, shifts = short_run.state_space(BAND, rule=rule), inside(1e-3, 1)
    assert_stable_and_passive(small)
    assert distance(short_run.evaluate(shifts), short_run.evaluate(shifts, "gauss")) > 1e-2
    assert distance(small.evaluate(shifts), short_run.evaluate(shifts, rule)) <= small.reduction_error <= 1e-6
    assert small.order <= 50
    fractions = (small.residues / (shifts[:, None] - small.poles)[:, :, None, None]).sum(axis=1) + small.D
    assert distance(fractions, by_matrices(small, shifts)) < 1e-12


def test_an_error_relative_to_the_peak_needs_fewer_states(short_run):
    small, shifts = short_run.state_space(BAND, 1e-4, relative_to="peak"), np.append(BAND, inside(1e-3, 1))
    values = short_run.evaluate(shifts)
    error, peak = (np.linalg.norm(part, 2, axis=(1, 2)).max() for part in (small.evaluate(shifts) - values, values))
    assert error <= 1e-4 * peak and small.order < short_run.state_space(BAND, 1e-4).order
    assert_stable_and_passive(small)


def test_shifts_left_of_the_axis_widen_the_sector(short_run):
    small, shifts = short_run.state_space([0.01, -1 + 1j]), inside(0.01, np.sqrt(2), 0.75 * np.pi)
    assert distance(small.evaluate(shifts), short_run.evaluate(shifts)) <= 1e-6


def test_a_projection_with_a_singular_mass_gives_a_constant_term():
    shares, b, one = np.array([0, 0.2, 0.7]), np.array([[1.0], [2], [3]]), np.ones(1, int)
    run = pkn.Run(
        Projection(
            np.array(1.0), np.array([np.diag(1 - shares), np.diag(shares)]), b, b[:, :0], 3 * one, 1j * one, 0 * one
        ),
        "steps",
    )
    small, shifts = run.state_space([0.1, 10], 1e-9), inside(0.1, 10)
    assert_stable_and_passive(small)
    assert distance(small.evaluate(shifts), b.T / (1 - shares + shifts[:, None, None] * shares) @ b) < 1e-9
    assert small.poles[:2] == pytest.approx([-3 / 7, -4])
    assert small.total_error == np.inf


def test_zero_sources_give_a_model_without_states(tmp_path):
    pkn.block_lanczos(np.eye(3), np.zeros((3, 2)), 2).state_space([1]).save(tmp_path / "zero.mat")
    small = pkn.StateSpace.load(tmp_path / "zero.mat")
    assert small.order == 0 and np.array_equal(small.evaluate([1j]), np.zeros((1, 2, 2)))


def test_a_missed_tolerance_is_said(short_run):
    with pytest.warns(pkn.ConvergenceWarning, match="nearest passive model"):
        assert 1e-15 < short_run.state_space(BAND, 1e-15).reduction_error < 1e-8
    with pytest.warns(pkn.ConvergenceWarning, match="run's relative error bound"):
        pkn.block_lanczos(*plate(), tol=1e-6, shifts=[1]).state_space(BAND)


@pytest.mark.parametrize(
    ("shifts", "tol", "words"),
    [([0, 1], 1e-6, "shift 0"), ([-1 + 0.01j], 1e-6, "too near"), ([1], 0, "tolerance"), ([1e-30, 1], 0.1, "decades")],
)
def test_refusals(short_run, shifts, tol, words):
    with pytest.raises(pkn.InputError, match=words):
        short_run.state_space(shifts, tol)


@pytest.mark.parametrize(("suffix", "read"), [(".mat", scipy.io.loadmat), (".npz", np.load)])
def test_the_command_writes_files_that_others_read_and_that_show_damage(short_run, tmp_path, suffix, read):
    short_run.save(tmp_path / "run.h5")
    path = tmp_path / f"small{suffix}"
    assert main(["state-space", str(tmp_path / "run.h5"), "--tol", "1e-3", "--out", str(path)]) == 0
    small, arrays = pkn.StateSpace.load(path), {name: a for name, a in read(path).items() if name[0] != "_"}
    assert all(np.array_equal(arrays[name], getattr(small, name)) for name in "ABCD")
    assert distance(small.evaluate(BAND), short_run.evaluate(BAND)) <= 1e-3

    image, refused = path.read_bytes(), 0
    for place in range(0, len(image), 53):
        for damaged in (image[:place], image[:place] + bytes([image[place] ^ 0x55]) + image[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert np.array_equal(pkn.StateSpace.load(path).evaluate(BAND), small.evaluate(BAND))
            except pkn.InputError:
                refused += 1
    assert refused > len(image) / 53
    np.savez(tmp_path / "newer.npz", **arrays | {"version": 2})
    with pytest.raises(pkn.InputError, match="upgrade pkn"):
        pkn.StateSpace.load(tmp_path / "newer.npz")
    assert main(["state-space", str(tmp_path / "run.h5"), "--out", str(tmp_path / "small.txt")]) == 2
    assert main(["state-space", str(tmp_path / "run.h5"), "--tol", "1e-15", "--out", str(path)]) == 3
