"""Text as people save it reads like clean text, or is refused with the cause and the line."""

import bz2
import gzip

import numpy as np
import pytest
from matrix_samples import read

from pkn import InputError
from pkn.files.text import read_text

TABLE = [[1.5, -2], [0, 3e-5], [4, 0.25]]
GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "input"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize(("line_end", "compress"), [("\n", bytes), ("\r\n", gzip.compress), ("\r", bz2.compress)])
def test_every_encoding_gives_the_same_text(saved, encoding, mark, line_end, compress):
    text = 'name = "Süd Ω"\nvalue = 1.5\n'
    assert read_text(saved(compress((mark + text.replace("\n", line_end)).encode(encoding)))) == text


def test_a_legacy_code_page_is_refused_where_it_matters(saved):
    assert read_text(saved('a = "x"  # Süd\n'.encode("cp1252"))).startswith('a = "x"  # S')
    with pytest.raises(InputError, match=r"line 2: byte 0xFC.*save the file as UTF-8"):
        read_text(saved('a = 1\nname = "#1 Süd"\n'.encode("cp1252")))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"1 2 3\n" * 99)[:-9], "truncated"),
        ("1 2".encode("utf-16")[:-1], "truncated"),
        (b"\1\0\0\2\3", "binary"),
    ],
)
def test_unreadable_text_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=f"input.*{cause}"):
        read_text(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "1.5 -2\n0 3e-5\n4 .25",
        "\n  1.5\t-2\n\n0\t3.0D-05\n4\t+2.5d-1\n\n",
        "Sources of 2024-03-01\nleft,right\n1.5, -2,\n0, 3E-5,\n4, 0.25,\n,,\n",
        "sep=;\nlinks;rechts\n1,5;-2\n;\n0;0,00003\n4;2,5E-1\n",
        "1,5 -2\n0 0,00003\n4 0,25\n",
        '"1,5","-2"\n"0","0,00003"\n"4","0,25"\n',
        ",0,1\n0,1.5,-2\n1,0,3e-5\n2,4,0.25\n",
        "# made by a script\n1.5 \u22122  # first\n0 0.3-004\n% last\n4\u00a00.25\n",
        "Größe;Maß\n1,5;-2\n0;3e-5\n4;0,25\n".encode("cp1252"),
        f"{GENERAL}% note\n\n3 2 6\n1 1 1.0D+00\n1 1 0,5\n\n1 2 -2\n2 2 0.3-004\n% note\n3 1 4\n3\t2  .25  ".lower(),
        "My matrix\n%%MATRIXMARKET MATRIX ARRAY REAL GENERAL\r\n3 2\r\n1.5\r\n0\r\n4\r\n-2\r\n3D-5\r\n.25".encode(
            "utf-16"
        ),
    ],
)
def test_untidy_text_reads_like_clean_text(saved, content):
    np.testing.assert_array_equal(read(saved(content)), TABLE)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,5\n0,05\n", [[1.5], [0.05]]),
        ("1,5\n2\n", [[1.5], [2]]),
        ("2\n1,5\n", [[2], [1.5]]),
        ("1,5\n2,-3\n", [[1, 5], [2, -3]]),
        ("x,y\n1,5\n2,3\n", [[1, 5], [2, 3]]),
        ("1,0\n0,1\n0,0\n", [[1, 0], [0, 1], [0, 0]]),
    ],
)
def test_the_file_shows_what_its_commas_mean(saved, content, expected):
    np.testing.assert_array_equal(read(saved(content)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,5\n2,3\n", "line 1: '1,5' may be two columns or one number"),
        ("1,234\t5\n2\t3\n", "line 1: the comma in '1,234' may mark decimals or thousands"),
        ("1.234,5;1\n2;3\n", "line 1: "),
        ("1.5;1\n2,5;3\n", "line 2: both commas and points"),
        ("1 2\n3\n", "line 2: this row has 1 value"),
        ("a,b\n1.5,n/a\n3,4\n", "line 2: 'n/a' is not a number"),
        ("1 2\n3 10²\n", "line 2: .* is not a number"),
        ("1.0,2\n,4\n", "line 2: a value is missing"),
        ("1 2\n3 four\n", "line 2: 'four' is not a number"),
        ("1.0,2\n3,#N/A\n", "line 2: '#N/A' is not a number"),
        ("1.0000e+00\n" * 5 + "1.2345e+0", "line 6: the file seems truncated"),
        ("# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 2\n", "save -v7"),
        (f"{GENERAL}2 2 2\n1 1 1\n", "truncated: line 2 promises 2 entries, 1 follow"),
        (f"{GENERAL}2 2 1\n1 1 1\n2 2 1\n", "line 4: more entries"),
        (f"{GENERAL}2 2 1\n0 1 1\n", "line 3: the row index 0 .* counts from 1"),
        (f"{GENERAL}2 2 1\n1 3 1\n", "line 3: the column index 3"),
        (f"{GENERAL}2 2 1\n1 1 1.5x\n", "line 3: '1.5x' is not a number"),
        (f"{GENERAL}2 2 1\n1 1 1 1\n", "line 3: expected row, column, value"),
        (f"{GENERAL}2 2\n", "line 2: expected the numbers of rows, columns and entries"),
        (f"{SYMMETRIC}2 2 2\n1 2 1\n2 1 1\n", r"both \(1, 2\) and \(2, 1\)"),
    ],
)
def test_ambiguous_or_broken_text_names_the_cause(saved, content, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        read(saved(content))


def test_a_fault_deep_in_a_long_file_is_placed_on_its_line(saved):
    entries = ["1 1 0.125000000000"] * 50_000
    assert read(saved(f"{GENERAL}1 1 50000\n" + "\n".join(entries))) == 6250
    entries[41_997] = "1 1 oops"
    with pytest.raises(InputError, match="line 42000: 'oops'"):
        read(saved(f"{GENERAL}1 1 50000\n" + "\n".join(entries)))
