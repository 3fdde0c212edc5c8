"""The files of the standard collections open as they come."""

import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matrix_samples import read, save_matlab_hdf5

from pkn import InputError
from pkn.matrix.readers.matrix_file import MatrixFile
from pkn.matrix.readers.reading import read_rows
from pkn.parallel.comm import Comm

A = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
B = np.array([[1.5, 0], [0, -2], [3, 0], [0, 0.25]])
E = np.diag([1.0, 2, 3, 4])
CHAIN = """A chain of four                                                         CHAIN4
             3             1             1             1
rsa                        4             4             7             0
(5I4)           (7I4)           (7F6.1)
   1   3   5   7   8
   1   2   2   3   3   4   4
   2.0  -1.0   2.0  -1.0   2.0  -1.0   2.0
"""
CHAIN_VALUES = CHAIN.splitlines()[-1]
FULL_B = "  1.50  0.00  3.00  0.00  0.00\n -2.00  0.00  0.25\n"
SPARSE_B = "   1   3   5\n   1   3   2   4\n  1.50  3.00 -2.00  0.25\n"


@pytest.fixture(params=["5", "7.3"])
def mat_file(request, tmp_path):
    def save(**variables):
        path = tmp_path / "problem.mat"
        if request.param == "5":
            scipy.io.savemat(path, variables, do_compression=True)
        else:
            save_matlab_hdf5(path, **variables)
        return path

    return save


@pytest.fixture
def text_file(tmp_path):
    def save(text):
        (tmp_path / "input").write_text(text)
        return tmp_path / "input"

    return save


def test_a_problem_struct_gives_each_role_its_field(mat_file):
    aux = {"E": sp.csc_array(E), "C": B.T}
    path = mat_file(Problem={"name": "own/chain", "id": 7.0, "A": sp.csc_array(A), "b": B, "x": 2 * B, "aux": aux})
    for role, expected in {"A": A, "B": B, "M": E}.items():
        np.testing.assert_array_equal(read(path, role), expected)
    for name, expected in {"Problem.x": 2 * B, "x": 2 * B, "Problem.aux.C": B.T, "aux.C": B.T}.items():
        np.testing.assert_array_equal(read(f"{path}:{name}"), expected)
    with pytest.raises(InputError, match=r"no numeric matrix named 'name', only .*Problem.A \(4 × 4\)"):
        read(f"{path}:name")


def test_a_problem_without_b_may_be_the_mass_matrix_but_not_the_sources(mat_file):
    path = mat_file(Problem={"A": sp.csc_array(E), "Zeros": sp.csc_array(A != 0, dtype=float), "id": 7.0})
    np.testing.assert_array_equal(read(path, "M"), E)
    with pytest.raises(InputError, match="say which is B"):
        read(path, "B")
    with pytest.raises(InputError, match="say which is B"):
        read(mat_file(Problem={"A": A, "x": B}), "B")


def test_a_benchmark_of_model_reduction_has_its_mass_matrix_in_e(mat_file):
    path = mat_file(A=sp.csc_array(-A), B=sp.csc_array(B), C=B.T, E=sp.csc_array(E))
    for role, expected in {"A": -A, "B": B, "M": E}.items():
        np.testing.assert_array_equal(read(path, role), expected)
    np.testing.assert_array_equal(read(mat_file(M=E, E=A, K=A), "M"), E)


def test_parameters_beside_the_only_matrix_are_passed_over(mat_file):
    path = mat_file(X=A, E=2e11, options={"b": 1.0, "grid": B})
    for role in "ABM":
        np.testing.assert_array_equal(read(path, role), A)


@pytest.mark.parametrize(("mass", "warnings"), [(E, 1), (2e11, 0)])
def test_a_mass_matrix_that_is_not_used_can_be_named(mat_file, capsys, mass, warnings):
    matrix_file = MatrixFile(str(mat_file(A=A, E=mass)), "A")
    read_rows(matrix_file, Comm())
    matrix_file.warn_of_unused_mass()
    assert capsys.readouterr().err.count(f"--mass {matrix_file.path}:E") == warnings


def market(matrix):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix)
    return stream.getvalue()


def save_archive(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(f"chain/{name}")
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return path


@pytest.mark.parametrize("main", [{"chain.mtx": market(sp.coo_array(A))}, {"chain.rb": CHAIN.encode()}])
def test_an_archive_gives_each_role_its_member(tmp_path, main):
    others = {"chain_b.mtx": market(B), "chain_x.mtx": market(2 * B), "chain_E.mtx": market(E), "chain.txt": b"notes"}
    path = save_archive(tmp_path / "chain.tar.gz", others | main)
    for role, expected in {"A": A, "B": B, "M": E}.items():
        np.testing.assert_array_equal(read(path, role), expected)
    np.testing.assert_array_equal(read(f"{path}:x"), 2 * B)
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match="truncated"):
        read(path, "A")
    with pytest.raises(InputError, match=r"holds chain\.A; say which is B"):
        read(save_archive(path, main), "B")


def test_a_fault_in_an_archive_names_the_member(tmp_path):
    path = save_archive(tmp_path / "chain.tar.gz", {"chain.rb": CHAIN.replace("-1.0", "oops").encode()})
    with pytest.raises(InputError, match=r"chain.tar.gz \(chain/chain.rb\), line 7: 'oops'"):
        read(path, "A")


@pytest.mark.parametrize(
    ("layout", "values"),
    [
        ("(7F6.1)", CHAIN_VALUES),
        ("(7f4.1)", " 2.0-1.0 2.0-1.0 2.0-1.0 2.0"),
        ("(7I2)", " 2-1 2-1 2-1 2"),
        ("(1P,4D8.1)", " 2.0D 00-1.0D+00 2.0D 00-1.0D+00\n 2.0D+00-1.0D 00 2.0D 00 left from an earlier card"),
        ("(1P7F6.1)", "  20.0 -10.0  20.0 -10.0  20.0 -10.0  20.0"),
        ("(4(1X,E7.1))", " 0.2E+01 -.1E+01 0.2E+01 -.1E+01\n 0.2E+01 -.1E+01 0.2E+01"),
        ("(4ES9.1E3)", " 2.0E+000-1.0E+000 2.0E+000-1.0E+000\n 2.0E+000-1.0E+000 2.0E+000"),
    ],
)
def test_fortran_formats_give_the_symmetric_matrix(text_file, layout, values):
    path = text_file(CHAIN.replace("(7F6.1)", layout).replace(CHAIN_VALUES, values))
    np.testing.assert_array_equal(read(path, "A"), A)


@pytest.mark.parametrize("padding", ["", "     "])
def test_a_zero_may_stand_at_the_left_of_its_field(text_file, padding):
    path = text_file(f"Sources\nrhsrd CASE1    r 4 1 4\n(4D9.2)\n 0.0      1.50D+00-2.00D+00 0.0{padding}\n")
    np.testing.assert_array_equal(read(path), [[0], [1.5], [-2], [0]])


def test_indices_may_touch(text_file):
    text = CHAIN.replace("I4", "I1").splitlines()
    np.testing.assert_array_equal(read(text_file("\n".join([*text[:4], "13578", "1223344", text[6]])), "A"), A)


@given(matrix=arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=st.integers(-99, 99)))
def test_a_harwell_boeing_file_from_scipy_reads_exactly(tmp_path_factory, matrix):
    path, matrix = tmp_path_factory.mktemp("boeing") / "matrix", matrix / 7
    matrix[0, 0] = np.pi
    scipy.io.hb_write(path, sp.csc_matrix(matrix))
    np.testing.assert_array_equal(read(path, "A"), matrix)


@pytest.mark.parametrize(("kind", "data"), [("F  ", FULL_B), ("FGX", 3 * FULL_B), ("M  ", SPARSE_B)])
def test_right_hand_sides_follow_a_harwell_boeing_matrix(text_file, kind, data):
    text = CHAIN.replace("1\nrsa", "1             2\nRSA").replace("(7F6.1)", f"(7F6.1) (5F6.2)\n{kind}{2:25}{4:14}")
    path = text_file(text + data)
    np.testing.assert_array_equal(read(path, "A"), A)
    np.testing.assert_array_equal(read(path, "B"), B)
    np.testing.assert_array_equal(read(f"{path}:A", "B"), A)


@pytest.mark.parametrize(
    "text",
    [f"rhsrd CASE1    r 4 2 8\n(5F6.2)\n{FULL_B}", f"rhsrs CASE1    r 4 2 4\n(5I4) (5I4) (5F6.2)\n{SPARSE_B}"],
)
def test_right_hand_sides_may_have_a_file_of_their_own(text_file, text):
    np.testing.assert_array_equal(read(text_file(f"Two sources\n{text}")), B)
    with pytest.raises(InputError, match="supplementary data of type 'sln'"):
        read(text_file(f"Two solutions\nsln{text[3:]}"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rsa", "psa", "line 3: .* only a pattern"),
        ("rsa", "RSE", "line 3: .* elemental"),
        ("rsa", "cha", "line 3: A is complex"),
        ("4             7", "5             7", "must be square, not 4 × 5"),
        ("4             7", f"4 1{'0' * 400}", "up to 18 digits"),
        ("4             7", "4 1000000000000000", "PiB of memory"),
        ("(7F6.1)", "(7A6)", "line 4: cannot read the Fortran format"),
        ("(7F6.1)", "", "line 4: expected 3 Fortran format"),
        ("(7F6.1)", "(1P7G6.1)", "line 7: .* write it with an exponent"),
        ("  -1.0", "   -10", "line 7: .* write it with a decimal point"),
        ("   5   7", "   7   5", "pointers must rise from 1 to 8"),
        ("   4   4\n", "   4   5\n", "row index 5 is not one of 1 … 4"),
        ("   1   2   2", "   1   2   1", r"both \(1, 2\) and \(2, 1\)"),
        ("-1.0   2.0\n", "-1.0\n", "line 7: expected 7 number"),
        (CHAIN_VALUES, "", "truncated: it ends within its 7 values"),
        (CHAIN_VALUES, f"{CHAIN_VALUES}\n{CHAIN}", "line 8: the file goes on"),
    ],
)
def test_an_unfit_rutherford_boeing_file_is_refused_with_the_cause(text_file, old, new, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        read(text_file(CHAIN.replace(old, new)), "A")


def test_a_square_matrix_is_not_taken_for_its_own_right_hand_sides(text_file):
    with pytest.raises(InputError, match="no right-hand sides"):
        read(text_file(CHAIN), "B")


def test_no_cut_of_a_rutherford_boeing_file_passes_silently(text_file, capsys):
    for length in range(len(CHAIN) - 1):
        try:
            read(text_file(CHAIN[:length]), "A")
        except InputError:
            continue
        assert "the last line has no end" in capsys.readouterr().err or length <= CHAIN.index("rsa")
    np.testing.assert_array_equal(read(text_file(CHAIN[:-1]), "A"), A)
    assert not capsys.readouterr().err
