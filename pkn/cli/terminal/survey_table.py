"""A survey's results on the terminal."""

from itertools import islice

import numpy as np

from pkn.cli.terminal.tables import print_table
from pkn.earth import Response
from pkn.earth.response import table
from pkn.earth.response.response import sheet_of

_MOST_ROWS = 60
_ITERATION = "error_estimate and error_bound cover only what further steps would change"
_WITH_GRID = "; discretisation_error estimates what they would not"
_WITHOUT_GRID = ", not the grid's error; pkn run --grid-error estimates that"


def print_response(response: Response, csv_path: str | None, las_path: str | None = None) -> None:
    columns, count = table.columns(sheet_of(response)), response.values.size
    if "station" in columns:
        # On a terminal the station comes first, and without its coordinates.
        hidden = ("station_x_m", "station_y_m", "station_z_m", "error_bound")
        columns = {name: columns[name] for name in ("station", *columns) if name not in hidden}
    shown = count if count <= _MOST_ROWS else _MOST_ROWS // 3
    title = "Fields for exp(+iωt), with z up" if response.times is None else "Transients, with z up"
    print_table(title, list(columns), islice(table.rows(columns, ".6g"), shown))
    if shown < count:
        print(f"… and {count - shown} more rows" + ("" if csv_path else "; pkn eval RUN.h5 --csv FILE writes them all"))
    if "error_bound" in columns and np.isinf(response.error_bound).all():
        print("An error_bound of inf means that this run has none; error_estimate is what it stopped on")
    print(_ITERATION + (_WITHOUT_GRID if np.isnan(response.discretisation_error).all() else _WITH_GRID))
    if csv_path:
        print(f"Table written to {csv_path}", flush=True)
    if las_path:
        print(f"Log written to {las_path}", flush=True)
