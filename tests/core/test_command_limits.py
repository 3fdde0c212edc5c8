"""Formulas and numbers on the command line: what is within the limits works, and the rest gets one short message."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkn import InputError
from pkn.cli import _execute
from pkn.cli.expressions import parse_function
from pkn.cli.typed_values import parse_numbers
from pkn.parallel.comm import Comm

HUGE = "1" + "0" * 400
X = np.array([0.5, 2.0])
FORMULAS = st.recursive(
    st.sampled_from(["x", "pi", "1.5", "3.0"]),
    lambda parts: (
        st.builds("{}{}{}".format, parts, st.sampled_from("+-*/"), parts)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "cos", "2.0^"]), parts)
    ),
    max_leaves=8,
)


@given(formula=FORMULAS.filter(lambda formula: "x" in formula))
def test_a_formula_means_what_it_means_in_python(formula):
    with np.errstate(all="ignore"):
        typed = formula.replace("1.5", "number(1.5)").replace("3.0", "number(3)").replace("^", "**")
        expected = eval(typed, {"x": X, "pi": np.float64(np.pi), "cos": np.cos, "number": np.float64})
        np.testing.assert_array_equal(parse_function(formula)(X), expected)


def test_a_formula_at_the_limits_is_evaluated():
    np.testing.assert_array_equal(parse_function("+".join(["x"] * 1000))(X), 1000 * X)
    np.testing.assert_array_equal(parse_function("abs(" * 100 + "x" + ")" * 100)(-X), X)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("+".join(["x"] * 1001), "too long"),
        ("+".join(["x"] * 2000), "too long"),
        ("*".join(["x"] * 20_000), "too long"),
        ("^".join(["x"] * 20_000), "too long"),
        ("-" * 20_000 + "x", "too long"),
        ("(" * 300 + "x" + ")" * 300, "too long"),
        ("x+0." + "1" * 50_000, "too long"),
        (f"x*{HUGE}", "too large"),
        ("x*1e999", "too large"),
        (f"x*{HUGE * 20}", "cannot read"),
        ("x+" * 500 + "y", "cannot read"),
    ],
    ids=lambda text: text[:12],
)
def test_a_formula_beyond_the_limits_is_refused_before_it_is_evaluated(formula, message):
    with pytest.raises(InputError, match=message) as refusal:
        parse_function(formula)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("digits", [HUGE, HUGE * 20], ids=["401", "8020"])
@pytest.mark.parametrize(
    "option",
    [
        "--steps {}",
        "--cells {} 9",
        "--sources {}",
        "--tol {}",
        "--time-limit {}",
        "--time-limit {}:00",
        "--checkpoint-every {}-00:00:00",
        "--shifts {}",
        "--shifts 1:{}:5",
        "--shifts 1:2:{}",
    ],
)
def test_a_huge_number_in_an_option_is_refused(tmp_path, monkeypatch, option, digits):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="0…0") as refusal:
        _execute(["diffusion2d", *option.format(digits).split()], Comm())
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize(
    ("word", "message"),
    [("0,06", "decimal point"), ("1,000", "do not group"), ("1.5e308+1.5e308j:1:5", "too large")],
)
def test_a_number_that_would_be_misread_is_refused(word, message):
    with pytest.raises(InputError, match=message):
        parse_numbers([word], "shift")


def test_a_comma_still_separates_numbers():
    assert parse_numbers(["1,0.5,0", "2,10"], "time") == [1, 0.5, 0, 2, 10]
