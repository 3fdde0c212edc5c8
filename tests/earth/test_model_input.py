"""A model means what it says, or its user is told: spellings, order, unused parts, limits and names."""

import csv
import io
import re
import tomllib
from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from pkn import InputError
from pkn.cli.terminal.streams import write_line
from pkn.earth.model import distances
from pkn.earth.model.survey import Signal, Waveform
from pkn.earth.readers.describe import describe
from pkn.files.csv_writer import as_text, write_rows
from pkn.files.vtk import write_rectilinear

MODEL = """frequencies = [1e4]
[earth]
resistivity = 2.5
[[source]]
kind = "magnetic"
position = [0, 0, 0]
direction = "z"
[[receiver]]
kind = "magnetic"
position = [3, 0, 0]
direction = "z"
"""
LAYER = "[[layer]]\nz = [-2, 0]\nresistivity = 10\n"
BOX = "[[box]]\nx = [-1, 1]\ny = [-1, 1]\nz = [-3, -1]\nresistivity = 100\n"
NODES = dict.fromkeys("xyz", (-9.0, 0.0, 9.0))


@pytest.fixture
def read(tmp_path):
    def described(text):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return describe(tmp_path / "model.toml")

    return described


def resistivity_at(description, *point):
    earth = description.overview
    return 1 / earth.materials.conductivity[(slice(None), *earth.cell_of(np.array(point)))]


def with_sensors(**sides):
    return tomllib.loads(MODEL) | sides


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("[1,50]", [1, 1, 50]),
        ("[1,0.5]", [1, 1, 0.5]),
        ("[01, 050]", [1, 1, 50]),
        ("[1,05; 0,125]", [1.05, 1.05, 0.125]),
        ("[1.; .5 ; 2,5D\u221201]", [1, 0.5, 0.25]),
        ("1_050 # 1,050; [1,05]", [1050] * 3),
    ],
)
def test_numbers_with_one_meaning_are_read_in_silence(read, written, meant):
    description = read(MODEL.replace("2.5", written))
    assert resistivity_at(description, 0, 0, 0) == pytest.approx(meant)
    assert not description.concerns


@pytest.mark.parametrize(
    "written", ["[1,050]", "[2,05]", "[1,000.5]", "[3, 1,000,000]", "1,050", "[1, 2; 3]", "[1,000,000; 2]", "[1,;2]"]
)
def test_numbers_with_two_meanings_are_refused(read, written):
    with pytest.raises(InputError, match=r"line 3: .*(one number or two|semicolons and commas)"):
        read(MODEL.replace("2.5", written))


@pytest.mark.parametrize(
    ("written", "warning"),
    [("[1,050; 2]", "1,050 is read as 1.05, not as 1050"), ("[2; 1.250]", "1.250 is read as"), ("[2,5]", "as two")],
)
def test_doubtful_numbers_beside_decimal_commas_are_named(read, written, warning):
    (concern,) = read(MODEL.replace("2.5", written).replace("[3, 0, 0]", "[3,5; 0; 0]")).concerns
    assert re.search(f"line 3: .*{warning}", concern)


@pytest.mark.parametrize("line", ["refine: 3", "Refine 3", "min offset: 0,5", "automatic: true", "strength\t2 # A"])
def test_a_first_line_that_is_a_setting_is_refused(read, line):
    with pytest.raises(InputError, match=r"line 2: .* not valid TOML"):
        read(f"\n{line}\n{MODEL}")


def test_a_title_line_is_used_or_named(read):
    for title in ("Anna's well", "Earth model of the north shelf"):
        description = read(f"{title}\n{MODEL}")
        assert (description.title, description.concerns) == (title, ())
    for line in ("refin 3", "waveform: impulse", "automatic yes"):
        assert f"{line!r} is taken as the title" in read(f"{line}\n{MODEL}").concerns[0]
    assert "'Old' is not used" in read(f'Old\ntitle = "New"\n{MODEL}').concerns[0]
    assert read(f"title = 2024-01-05\n{MODEL}").title == "2024-01-05"


@pytest.mark.parametrize(("bodies", "on_top"), [(LAYER + BOX, 100), (BOX + LAYER, 10), (BOX + LAYER + LAYER, 10)])
def test_a_file_and_its_dictionary_mean_the_same_earth(read, bodies, on_top):
    text = f'title = """\n[[Layer]]\n[[box]]\n"""\n{MODEL}{bodies}'
    from_file, from_dictionary = read(text), describe(tomllib.loads(text))
    assert np.array_equal(from_file.overview.materials.conductivity, from_dictionary.overview.materials.conductivity)
    assert resistivity_at(from_file, 0, 0, -1.5) == pytest.approx(on_top)
    assert from_file.title == "[[Layer]] [[box]]"
    assert any("'box' comes before" in concern for concern in from_dictionary.concerns) == (on_top == 10)


@pytest.mark.parametrize(("heights", "differs"), [("[-2.5, -1.5]", True), ("[-9, -8]", False)])
def test_a_file_that_no_dictionary_can_follow_gets_a_warning(read, heights, differs):
    text = MODEL + LAYER + BOX + LAYER.replace("[-2, 0]", heights)
    from_file, from_dictionary = read(text), describe(tomllib.loads(text))
    assert (
        np.array_equal(from_file.overview.materials.conductivity, from_dictionary.overview.materials.conductivity)
        != differs
    )
    assert ["alternate" in concern for concern in from_file.concerns] == [True] * differs


def test_a_body_that_is_wholly_overwritten_is_named(read):
    (concern,) = read(MODEL + BOX + LAYER.replace("-2", "-inf")).concerns
    assert re.search(r"line 12 \(box 1\) has no effect, as .*line 17 \(layer 1\)", concern)


@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_arrays_that_are_not_used_are_named(read, tmp_path, suffix):
    def with_arrays(*names):
        arrays = NODES | dict.fromkeys(["resistivity", *names], np.full((2, 2, 2), 4.0))
        if suffix == "npz":
            np.savez(tmp_path / "earth.npz", **arrays)
        else:
            with h5py.File(tmp_path / "earth.h5", "w") as file:
                file.update(arrays)
        return read(MODEL.replace("resistivity = 2.5", f'file = "earth.{suffix}"'))

    assert not with_arrays().concerns
    assert "does not use density, porosity;" in with_arrays("density", "porosity").concerns[0]
    for name in ("resistivity_z", "Rho_V", "Resistivity", "permeability", "Susceptibility"):
        with pytest.raises(InputError, match=f"earth.{suffix}: .*{name}"):
            with_arrays(name)


@given(st.floats(-9, 6), st.floats(-3, 3))
def test_whether_current_flows_does_not_depend_on_the_unit_or_origin_of_time(exponent, origin):
    def seconds(times):
        return 10**exponent * (np.array(times) + origin)

    waveform = Waveform(seconds([0, 0.1, 0.2, 0.3, 0.5, 0.6]), np.array([0.0, 1, -1, 0, 0, 2]))
    flows = {-1: False, 0: False, 0.15: True, 0.3: True, 0.1 + 0.2: True, 0.3 + 1e-8: False, 0.5: False, 9: True}
    assert Signal(seconds(list(flows)), waveform).is_on().tolist() == list(flows.values())


@pytest.mark.parametrize(("height", "east"), [(0, 50), (0, 51), (0.25, 1e4)])
def test_the_gap_between_crossing_wires_is_exact(height, east):
    utm = np.array([512345.6, 6712345.7, 0])
    wires = {"source": [[-50, 0, 0], [east, 0, 0]], "receiver": [[-7, -50, height], [3, 51, height]]}
    survey = describe(with_sensors(**{role: {"kind": "wire", "points": utm + wires[role]} for role in wires})).survey
    assert survey.offsets.tolist() == [[height]]


@given(st.integers(0, 2**32 - 1))
def test_gaps_agree_with_bounded_least_squares(seed):
    def gap(a, b, c, d):
        fit = lsq_linear(np.column_stack([b - a, c - d]), c - a, bounds=(0, 1), method="bvls")
        return np.linalg.norm(fit.fun)

    def segments(path):
        return [(path[0], path[0])] if len(path) == 1 else list(pairwise(path))

    random = np.random.default_rng(seed)  # small whole numbers give parallel, crossing and touching segments
    first, second = ([random.integers(-2, 3, (n, 3)) * 1.0 for n in random.integers(1, 5, size)] for size in (3, 2))
    expected = [[min(gap(*s, *t) for s in segments(a) for t in segments(b)) for b in second] for a in first]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(distances, "_PAIRS_AT_ONCE", random.choice([1, 1000]))
        np.testing.assert_allclose(distances.path_gaps(first, second), expected, atol=1e-12)


@pytest.mark.parametrize("role", ["source", "receiver"])
def test_too_many_sensors_are_refused_by_name(role):
    def line(count):
        position = {"from": [1, 0, 0], "to": [3, 0, 0], "count": count}
        return {"kind": "magnetic", "position": position, "direction": "xy"}

    assert describe(with_sensors(**{role: line(10_000)})).survey.offsets.size == 20_000
    with pytest.raises(InputError, match=rf"\({role} 2\): this makes 20,002 {role}s, .* 20,000 at most"):
        describe(with_sensors(**{role: [line(1), line(10_000)]}))


def test_too_many_corners_are_refused():
    wire = {"kind": "wire", "points": np.arange(120_000.0).reshape(-1, 3)}
    with pytest.raises(InputError, match=r"receivers through 40,000, .* fewer corners"):
        describe(with_sensors(source=wire, receiver=wire))


@given(st.text(st.sampled_from('a=,"<é \t\n\r\0\x1b\x7f\x85\x9b\u2028\u202e\ud800\uffff'), min_size=1))
def test_control_characters_are_harmless_in_every_output(tmp_path_factory, text):
    text, path = f"{text}x", tmp_path_factory.getbasetemp() / "output"
    model = with_sensors(title=text)
    model["source"][0]["name"] = text
    description = describe(model)
    (source,) = description.survey.sources
    assert (description.title + source.name + replace(source, name=text).name).isprintable()
    with pytest.raises(InputError) as refusal:
        describe(model | {text: 1})
    assert str(refusal.value).isprintable()

    write_line(terminal := io.StringIO(), text)
    assert terminal.getvalue().replace("\n", "").isprintable()
    write_rows(path, ["name"], [[as_text(text)]])
    _, (cell,) = csv.reader(path.read_text("utf-8").splitlines())
    assert not cell.lstrip().startswith("=")
    write_rectilinear(path, [np.arange(2.0)] * 3, {text: np.ones((3, 1, 1, 1))})
    head = ElementTree.fromstring(path.read_bytes().partition(b"<AppendedData")[0] + b"</VTKFile>")
    assert head.find(".//DataArray").get("Name") == source.name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.5", "0x" + "f" * 4000),
        ("[earth]", "title" + ".a" * 1500 + " = 1\n[earth]"),
        ("2.5", "[" * 400 + "1" + "]" * 400),
        ("2.5", "[" + ";" * 100_000),
        ("2.5", '"' + '\\"' * 100_000),
        ("2.5", "1" * 100_000 + "x"),
        ("[3, 0, 0]", "{from = [-1e308, 0, 0], to = [1e308, 0, 0], count = 3}"),
    ],
    ids=lambda text: text[:12],
)
def test_hostile_text_gets_one_short_message(read, old, new):
    with pytest.raises(InputError, match=r"model.toml.{,250}$"):
        read(MODEL.replace(old, new))
