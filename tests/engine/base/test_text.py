"""Digits that follow an uncertainty, and columns that line up."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data2ld.engine.base.text import align, brief, printable, rounded, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.05712, 0.0027, "0.0571"),
        (0.05712, 0.00996, "0.057"),
        (-0.00004, 0.02, "0.000"),
        (12345.6, 270, "12350"),
        (1.23456e-9, 2.7e-12, "1.2346e-9"),
        (1.23456e12, 2.7e10, "1.235e12"),
        (1700000000.25, 1.5, "1700000000.2"),
        (1 / 3, 1e-30, "0.333333333333"),
        (1 / 3, 0, "0.3333"),
        (1 / 3, math.inf, "0.3333"),
        (1 / 3, math.nan, "0.3333"),
        (math.nan, 1, "-"),
        (-math.inf, 1, "-inf"),
    ],
)
def test_rounding(value, error, text):
    assert rounded(value, error, digits=2, otherwise=4) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-300, 300))
def test_rounding_moves_a_value_by_far_less_than_its_error(size, error, power):
    value, error = size * 10.0**power, error * 10.0**power
    assert abs(float(rounded(value, error, digits=2, otherwise=4)) - value) <= 0.051 * error


@settings(derandomize=True, deadline=None)
@given(st.floats(1, 10), st.integers(-150, 150), st.integers(-150, 150), st.sampled_from([-1, 1]))
def test_an_estimate_keeps_three_digits_however_large_its_error(size, power, error_power, sign):
    value = sign * size * 10.0**power
    text = with_error(value, 3 * 10.0**error_power)
    assert float(text) == pytest.approx(value, rel=0.0051, abs=0)
    assert len(text) <= 20


def test_a_number_in_a_sentence_is_short():
    assert [brief(x) for x in (2.44, 131.0, 3.14e61, math.inf)] == ["2.4", "130", "3.1e61", "inf"]


def test_labels_cannot_command_a_terminal():
    assert printable("a\x1b[2J\nb") == r"a\x1b[2J b"


def test_wide_characters_line_up():
    assert align([["速度", "1"], ["k", "10"]]) == ["速度   1", "k     10"]
