"""Tables with named columns, as people save them."""

import numpy as np
import pytest

from pkn.errors import InputError
from pkn.files.table_reader import POSITION, read_columns

HEADINGS = {"name": ("station",), **POSITION}
EXPECTED = [[512000.5, 6e6, -1.25], [512010, 6e6, 30]]


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "line.csv"
    path.write_bytes(text.encode(encoding))
    return read_columns(path, HEADINGS, "xyz")


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n512000.5,6e6,-1.25\n512010,6000000,30\n",
        "512000.5 6e6 -1.25\n512010 6000000 30",
        "Line 7, 2024\n\nZ (m);Easting [m];northing_m;note\r\n\u22121,25;512000,5;6e6;\r\n;;;\r\n30;512010;6e6;a\r\n",
        "# x y z\n512000.5,6e6,-1.25\n# a turn\n512010,6e6,30  # the last\n",
        'sep=,\n,"Station","X","Y","Z",,\n0,"A, 1","512000,5",6e6,"-1,25",,\n1,B,512010,6e6,30,,\n',
        "x\ty\tz\nkm\tm\tm\n512.0005\t6e6\t-1.25\nx\ty\tz\n512.01\t6.0D+06\t30\n",
        "x (m)   y (m)   z (m)\n-----   -----   -----\n512000.5 6e6 -1.25\n512010 6e6 30\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_spelling_gives_the_same_positions(tmp_path, text, encoding):
    np.testing.assert_allclose(read(tmp_path, text, encoding).positions(), EXPECTED, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z\n1,2,3\n\n4,five,6\n", "line 4: y is 'five'"),
        ("x,y,z\n1,2,3\n4,,6\n", "line 3: y is missing"),
        ("x,y,z\n1,2,nan\n", "line 2: z is 'nan'"),
        ("x,y,z\n1,2,3\n4,5\n", "line 3: this row has 2"),
        ("x,y,z\n1,2,3,5\n", "line 2: this row has 4"),
        ("x,y,z\n#N/A,2,3\n", "line 2: x is '#N/A'"),
        ("x,y,depth\n1,2,3\n", "no column 'z'; the columns are x, y, depth"),
        ("lon,lat,depth\n1,2,3\n", "the headings 'lon, lat, depth'"),
        ("x,y,z,easting\n1,2,3,4\n", "two columns give x"),
        ("x (deg),y,z\n1,2,3\n", "is in 'deg'"),
        ('x,y,z\n"1,250",2,3\n', "decimals or thousands"),
        ("x;y;z\n1.250;2,5;3\n", "both commas and points"),
        ("name,x,y,z\nA,1,2,3\nTotal,1,2,3\n", "line 3: the row 'Total'"),
        ("x,y,z\n", "no rows"),
        ("\n", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text).positions()
