"""Text as people save it reads like clean text, or is refused with the cause and the line."""

import bz2
import gzip

import numpy as np
import pytest
from launch import needs_petsc, pkn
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
        (gzip.compress(b"1 2 3\n" * 99, mtime=0)[:-9], "truncated"),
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
        '"V1" "V2"\n"1" 1.5 -2\n"2" 0 3e-05\n"3" 4 0.25\n',
        '"left one" "right"\n"12" 1,5 -2\n"7" 0 3e-05\n"first row" 4 0,25\n',
        '"a"\t"b"\n"x"\t1.5\t-2\n"y"\t0\t3e-05\n"z"\t4\t0.25\n',
        "V1 V2\n1 1.5 -2\n2 0 3e-05\n3 4 0.25\n",
        '"","V1","V2"\n"2",1.5,-2\n"5",0,3e-05\n"9",4,0.25\n',
        '"";"V1";"V2"\n"1";1,5;-2\n"2";0;3e-05\n"3";4;0,25\n',
        ",a,b\nn.1,1.5,-2\nn.2,0,3e-5\nn.3,4,0.25\n",
        "Sources\n1.5 -2 % 1st row\n0 3e-5\n4 0.25\n",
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
        (",a,b\n,1,0.5\n,2,3\n", [[1, 0.5], [2, 3]]),
        (",a\n,1.5\n", [[1.5]]),
        ("1,0\n0,1\n0,0\n", [[1, 0], [0, 1], [0, 0]]),
    ],
)
def test_the_file_shows_what_its_commas_mean(saved, content, expected):
    np.testing.assert_array_equal(read(saved(content)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,5e-3\n0,2\n", "line 1: '1,5e-3' may be two columns or one number"),
        ("1\u202f250\n2\u00a0500\n", "line 1: '1␣250' is not a number; write it without a space"),
        ("1\n0.123\u2009456\n", "line 2: '0.123␣456' is not a number"),
        ("1;2\n12,5 %;7,5 %\n", "line 2: '12,5 %' is not a number"),
        ("1\n50 %\n", "line 2: '%' is not a number"),
        ("1\n1.5\u2013100\n", "line 2: .* is not a number"),
        ("1\n12.5-125\n", "line 2: '12.5-125' is not a number"),
        ("1\n2\ufeff3\n", "line 2: .* is not a number"),
        ("1\n2\u200b3\n", "line 2: .* is not a number"),
        ("1\n2①\n", "line 2: .* is not a number"),
        (f"1\n1{'0' * 400}\n", "line 2: '10+…0+' is too large"),
        (f"{GENERAL}2 2 1\n1 1 1{'0' * 400}\n", "line 3: '10+…0+' is too large"),
        (f"{GENERAL}2 2 1\n1{'0' * 400} 1 1\n", "line 3: '10+…0+' is too large"),
        (f"{GENERAL}1{'0' * 400} 2 1\n1 1 1\n", "line 2: .* up to 18 digits"),
        (f"{GENERAL}0 2 0\n", "line 2: the size is 0 × 2"),
        (f"{GENERAL}2 2 1\n1 1 1.#INF\n", "line 3: '1.#INF' is not a number"),
        (f"{GENERAL}2 2 1\n1 1 50%\n", "line 3: '50%' is not a number"),
        (f"{GENERAL}2 2 2\n1 1 2.5\n2 2 1,250\n", "line 4: the comma in '1,250' may mark decimals or thousands"),
        ("%%MatrixMarket vector coordinate real general\n2 1\n3 1.5\n", "line 3: the row index 3"),
        ("left right\n1 1.5 2\n2 0 3\n", "line 2: the first column may hold row names"),
        ('"1" 1.5 2\n"2" 0 3\n', "line 1: the first column may hold row names"),
        (",a,b\n7,1.5,2\n3,0,3\n", "line 2: the first column may hold row names"),
        (",b\n1.5x,2\n3.5,4\n", "line 2: the first column may hold row names"),
        ("1,5\n2,3\n", "line 1: '1,5' may be two columns or one number"),
        ("1,234\t5\n2\t3\n", "line 1: the comma in '1,234' may mark decimals or thousands"),
        ("1.234,5;1\n2;3\n", "line 1: "),
        ("1.5;1\n2,5;3\n", "line 2: both commas and points"),
        ("1 2\n3\n", "line 2: this row has 1 value"),
        ("a,b\n1.5,n/a\n3,4\n", "line 2: 'n/a' is not a number"),
        ("1 2\n3 10²\n", "line 2: .* is not a number"),
        ("left,right\n1.5,\n2.5,\n", "line 2: the column 'right' has no values"),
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


@pytest.mark.parametrize("title", ["", "a,b\n", "My sources\n", "# sources\n"])
def test_a_column_that_counts_is_kept_unless_the_header_marks_row_names(saved, title):
    np.testing.assert_array_equal(read(saved(f"{title}1,0.5\n2,0.25\n")), [[1, 0.5], [2, 0.25]])


@pytest.mark.parametrize(
    "content",
    [
        "array real general\n3\n1.5\n0\n4\n",
        "array real general\n3 1\n1.5\n0\n4\n",
        "coordinate real general\n3 2\n3 4\n1 1.5\n",
        "coordinate real\n3\n1 1.5\n2 0\n3 4\n",
        "coordinate real general\n3 1 2\n3 1 4\n1 1 1.5\n",
    ],
)
def test_a_matrix_market_vector_is_one_column(saved, content):
    np.testing.assert_array_equal(read(saved(f"%%MatrixMarket vector {content}")), [[1.5], [0], [4]])


@pytest.mark.parametrize("start", [f"{SYMMETRIC}1 1 1\n1 1 ", "", "1;", "1,", "1|"])
@pytest.mark.parametrize(("end", "warnings"), [("", 1), ("\n", 0), ("\r", 0), (" ", 0), (" % 2", 0), ("\n% 2", 0)])
def test_a_last_number_that_may_be_cut_gets_a_warning(saved, capsys, start, end, warnings):
    assert read(saved(f"{start}1234.{end}"))[0, -1] == 1234
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == warnings
    assert all(line.startswith("pkn: warning: ") and "input: the last line has no end" in line for line in lines)


@needs_petsc
def test_one_rank_warns_of_a_cut_file(saved, tmp_path):
    (tmp_path / "b").write_text("1\n2\n")
    done = pkn("matrix", saved(f"{SYMMETRIC}2 2 2\n1 1 1\n2 2 1234."), "b", "--no-plot", ranks=2, cwd=tmp_path)
    assert done.stderr.count("the last line has no end") == 1


def test_a_fault_deep_in_a_long_file_is_placed_on_its_line(saved):
    entries = ["1 1 0.125000000000"] * 50_000
    assert read(saved(f"{GENERAL}1 1 50000\n" + "\n".join(entries))) == 6250
    entries[41_997] = "1 1 oops"
    with pytest.raises(InputError, match="line 42000: 'oops'"):
        read(saved(f"{GENERAL}1 1 50000\n" + "\n".join(entries)))
