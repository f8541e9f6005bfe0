import datetime as dt

import numpy as np
import pandas as pd
import pytest

from data2ld.engine import InputError, Model

MOMENTS = [dt.datetime(2024, 2, 28, 22), dt.datetime(2024, 2, 29, 1, 30), dt.datetime(2024, 3, 1, 12)]


def file(*times, header="time,x"):
    return header + "\n" + "".join(f"{time},{n}\n" for n, time in enumerate(times))


def times_of(observations):
    return observations.experiments[0].series["x"].times.tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%d-%b-%y"),
        *("%d %B %Y", '"%b %d, %Y"', "%a %d %b %Y", "%d%b%Y", "%Y-%m-%d 00:00:00"),
    ],
)
def test_dates(form, read):
    observations = read(file(*(moment.strftime(form) for moment in MOMENTS)))
    assert times_of(observations) == [0, 1, 2]
    assert (observations.axis.origin, observations.axis.unit) == ("2024-02-28", "days")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,x", "%Y-%m-%dT%H:%M:%S"),
        ("time,x", "%Y-%m-%d %H:%M:%S.%f"),
        ("time,x", "%d/%m/%Y %H:%M"),
        ("time,x", "%m/%d/%Y %I:%M:%S %p"),
        ("time,x", "%Y%m%d%H%M"),
        ("Date,Time,x", "%d.%m.%Y,%H:%M:%S"),
        ("time x", "%Y-%m-%d %H:%M"),
    ],
)
def test_date_times(header, form, read):
    text = file(*(moment.strftime(form) for moment in MOMENTS), header=header)
    observations = read(text if "," in header else text.replace(",", " "))
    assert times_of(observations) == [0, 3.5, 38]
    assert (observations.axis.origin, observations.axis.unit) == ("2024-02-28T22:00:00", "hours")


def test_an_open_order_of_day_and_month_is_asked_for(read):
    text = file("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r"row 2.*--date-order dmy or --date-order mdy"):
        read(text)
    assert times_of(read(text, date_order="mdy")) == [0, 1]
    observations = read(text, date_order="dmy")
    assert times_of(observations) == [0, 29]
    assert observations.axis.to_numbers("03/02/2024").tolist() == [2]


def test_a_year_of_two_digits_may_lead(read):
    text = file("24/01/15", "24/01/16", "24/02/01")
    with pytest.raises(InputError, match="--date-order dmy or --date-order ymd"):
        read(text)
    assert times_of(read(text, date_order="ymd")) == [0, 1, 17]
    assert times_of(read(file("15/01/24", "16/01/24", "01/02/24"))) == [0, 1, 17]


def test_a_clock_beside_the_date_is_not_dropped(read):
    with pytest.raises(InputError, match="split between the columns 'date' and 'start'"):
        read(file("2024-01-01,10:00", "2024-01-01,11:00", header="date,start,x"))


@pytest.mark.parametrize(
    ("clocks", "fix"),
    [(["11:00", "12:00", "1:00", "2:00"], "am and pm"), (["59:58.5", "59:59.5", "00:00.5"], "the hours")],
)
def test_a_clock_that_starts_again(clocks, fix, read):
    with pytest.raises(InputError, match=f"Add {fix}.*--time-origin"):
        read(file(*clocks))
    assert len(times_of(read(file(*clocks), time_origin="00:00"))) == len(clocks)


def test_clock_times_that_may_be_of_several_days(read):
    assert "add dates" in read(file("08:00", "12:00", "16:00", "08:00")).warnings[0]


def test_a_change_to_summer_time_takes_no_time(read):
    text = file("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31 04:00:00 UTC")
    stamps = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 03:00", "2024-03-31 06:00"])
    frame = pd.DataFrame({"x": [0, 1, 2]}, index=stamps.tz_localize("Europe/Paris"))
    for observations in (read(text), read(frame)):
        assert times_of(observations) == [0, 1, 4]
        assert observations.axis.origin == "2024-03-31T00:00:00+00:00"
        assert observations.axis.to_numbers(frame.index).tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    ("clocks", "times", "unit"),
    [
        (["09:00", "09:30", "13:00"], [0, 0.5, 4], "hours"),
        (["11:50 AM", "12:00 PM", "1:00 pm"], [0, 10, 70], "minutes"),
        (["0:00:01.5", "0:00:02", "0:01:00"], [0, 0.5, 58.5], "seconds"),
        (["00:58.5", "01:00.0", "01:02.0"], [0, 1.5, 3.5], "seconds"),
        (["20:00:00", "30:00:00", "116:00:00"], [0, 10 / 24, 4], "days"),
        (["08:00", "09:00", "22:00"], [0, 1, 14], "hours"),
    ],
)
def test_clock_times(clocks, times, unit, read):
    observations = read(file(*clocks))
    assert (times_of(observations), observations.axis.unit, observations.warnings) == (times, unit, ())


def test_clock_times_that_pass_midnight(read, pairs):
    observations = read(file("23:40", "23:50", "00:00", "00:10"))
    assert pairs(observations) == {"x": [(0, 0), (10, 1), (20, 2), (30, 3)]}
    assert "past midnight" in observations.warnings[0]
    assert observations.axis.to_numbers(["23:45", "00:20"]).tolist() == [5, 40]
    shuffled = file("00:10", "23:40", "00:00", "23:50")
    with pytest.raises(InputError, match="--time-origin"):
        read(shuffled)
    assert times_of(read(shuffled, time_origin="23:30")) == [10, 20, 30, 40]
    assert times_of(read(shuffled, time_origin="00:00", time_unit="min")) == [0, 10, 1420, 1430]


def test_the_origin_and_unit_are_chosen_and_reused(read):
    observations = read({"t": MOMENTS, "x": [1, 2, 3]}, time_unit="min", time_origin=dt.date(2024, 2, 29))
    assert times_of(observations) == [-120, 90, 2160]
    for times in (MOMENTS, pd.DatetimeIndex(MOMENTS), np.array(MOMENTS, "M8[ns]"), list(map(str, MOMENTS))):
        assert observations.axis.to_numbers(times).tolist() == [-120, 90, 2160]
    assert observations.axis.to_numbers([1, 2]).tolist() == [1, 2]
    for wrong in ("12:00", "soon", "2024-02-29T00:00Z"):
        with pytest.raises(InputError, match="times: "):
            observations.axis.to_numbers(wrong)


def test_a_numeric_axis_takes_no_dates(read):
    with pytest.raises(InputError, match="give numbers"):
        read(file(0, 1)).axis.to_numbers(MOMENTS)
    with pytest.raises(InputError, match="Leave out --time-unit"):
        read(file(0, 1), time_unit="hours")


def test_durations_keep_their_zero_and_periods_their_start(read):
    assert times_of(read({"t": pd.to_timedelta([1, 2, 8], "h"), "x": [1, 2, 3]})) == [1, 2, 8]
    assert times_of(read(pd.Series([1, 2, 3], pd.period_range("2024-01", periods=3, freq="M")))) == [
        0,
        31,
        60,
    ]


def test_a_model_that_names_times_is_told_the_axis(read):
    text, model = file("2024-01-05", "2024-01-09"), Model("x' = step(2)")
    assert "days since 2024-01-05" in read(text, model).warnings[0]
    assert read(text, model, time_unit="d", time_origin="2024-01-01").warnings == ()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-02-28", "2024-02-30", "2024-03-01"], "no such date"),
        (["13/01/2024", "01/14/2024", "15/01/2024"], "not a date in the order dmy"),
        (["13/01/24", "31/02/24", "15/03/24"], "not a date in the order dmy"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00", "2024-01-01 12:00Z"], "time zone"),
        (["2024-01-01 10:00", "2024-01-01 25:00", "2024-01-01 12:00"], "no such hour"),
        (["31/12/1969", "31/12/68", "31/12/70"], "century"),
        (["10:00", "later", "12:00"], "not a clock time"),
    ],
)
def test_a_bad_time_has_its_row(times, message, read):
    with pytest.raises(InputError, match=f"row 3, column 'time': .*{message}"):
        read(file(*times))
