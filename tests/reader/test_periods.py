import datetime

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.series import DAY
from jaxmal.reader.tables import labels


def span(series, at=0):
    return f"{series.start[at]} {series.end[at]}"


@pytest.mark.parametrize(
    ("label", "days"),
    [
        ("2023W1", "2023-01-02 2023-01-08"),
        ("2023WedW1", "2023-01-04 2023-01-10"),
        ("2023ThuW1", "2022-12-29 2023-01-04"),
        ("2023SatW1", "2022-12-31 2023-01-06"),
        ("2025SunW53", "2025-12-28 2026-01-03"),
        ("2020W53", "2020-12-28 2021-01-03"),
        ("2023BiW1", "2023-01-02 2023-01-15"),
        ("W1 - 2023-01-02 - 2023-01-08", "2023-01-02 2023-01-08"),
        ("2019-01-07/2019-01-13", "2019-01-07 2019-01-13"),
        ("202402", "2024-02-01 2024-02-29"),
        ("2008/Fev", "2008-02-01 2008-02-29"),
        ("Août 2023", "2023-08-01 2023-08-31"),
        ("setiembre de 2023", "2023-09-01 2023-09-30"),
        ("202302B", "2023-03-01 2023-04-30"),
        ("2023Q4", "2023-10-01 2023-12-31"),
        ("Jan to Mar 2023", "2023-01-01 2023-03-31"),
        ("2023S2", "2023-07-01 2023-12-31"),
        ("2023AprilS2", "2023-10-01 2024-03-31"),
        ("2023April", "2023-04-01 2024-03-31"),
        ("2023Nov", "2022-11-01 2023-10-31"),
        ("2023NovS2", "2023-05-01 2023-10-31"),
        ("2023NovQ1", "2022-11-01 2023-01-31"),
        ("April 2023 - March 2024", "2023-04-01 2024-03-31"),
    ],
)
def test_a_label_gives_its_first_and_last_day(label, days, read):
    assert span(read(f"period,cases|{label},1")[0]) == days


def test_iso_weeks_agree_with_the_standard_library():
    for year in range(1995, 2040):
        last = datetime.date(year, 12, 28).isocalendar().week
        for number in (1, 27, last):
            assert labels.week(year, number, 0).start == datetime.date.fromisocalendar(year, number, 1)
        with pytest.raises(ValueError, match="has no week"):
            labels.week(year, last + 1, 0)


def test_new_year_2026_is_in_mmwr_week_53_of_2025_and_iso_week_1_of_2026(read):
    assert span(read("year,week,cases|2025,53,1", weeks="mmwr")[0]) == "2025-12-28 2026-01-03"
    assert span(read("year,week,cases|2026,1,1")[0]) == "2025-12-29 2026-01-04"
    (series,) = read("date|2026-01-01|2026-01-03|2026-01-04", line_list=True, weeks="mmwr")
    assert (span(series), series.cases.tolist()) == ("2025-12-28 2026-01-03", [2, 1])
    with pytest.raises(InputError, match="2025 has no week 53 in ISO weeks, but has with --weeks mmwr"):
        read("year,week,cases|2025,52,1|2025,53,1")


def test_week_53_exists_only_in_long_years(read):
    assert read("period,cases|2024W52,1|2025W1,2")[0].cases.tolist() == [1, 2]
    assert read("period,cases|2020W52,1|2020W53,2|2021W1,3")[0].cases.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="row 3.*2024 has no week 53"):
        read("period,cases|2024W52,1|2024W53,2|2025W1,3")


def test_a_grid_of_weeks_may_leave_week_53_blank(read):
    header = ",".join(f"W{number}" for number in range(1, 54))
    (series,) = read(f"year,{header}|2020{',1' * 53}|2021{',2' * 52},")
    assert series.cases.tolist() == [1] * 53 + [2] * 52


def test_day_or_month_first_is_asked_when_both_fit(read):
    text = "date,cases|" + "|".join(f"01/{number:02}/2020,{number}" for number in range(1, 13))
    with pytest.raises(InputError, match=r"row 3.*2020-02-01 \(--date-order dmy\) or 2020-01-02 \(--date-order mdy\)"):
        read(text)
    assert read(text, date_order="dmy")[0].frequency == "monthly"
    assert read(text, date_order="mdy")[0].frequency == "daily"


def test_day_or_month_first_is_settled_and_stated_when_only_one_is_a_series(read):
    (series,) = read("Period,cases|" + "|".join(f"{m}/1/{y},1" for y in (2020, 2021) for m in range(1, 13)))
    assert (series.frequency, len(series)) == ("monthly", 24)
    assert "month first" in series.notes[1]


def test_a_weekly_date_may_end_its_week(read):
    rows = "|2020-01-11,1|2020-01-18,2|2020-01-25,2"
    assert span(read("date,cases" + rows)[0]) == "2020-01-11 2020-01-17"
    assert span(read("date,cases" + rows, week_ending=True)[0]) == "2020-01-05 2020-01-11"
    assert span(read("Week ending,cases" + rows)[0]) == "2020-01-05 2020-01-11"


def test_days_add_up_to_weeks_and_a_part_week_lowers_completeness(read):
    (series,) = read("date,cases|" + "|".join(f"2020-01-{day:02},2" for day in range(6, 16)), frequency="weekly")
    assert series.cases.tolist() == [14, 6]
    assert series.completeness == pytest.approx([1, 3 / 7])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2020-01,1|2020-13,2|2020-03,1|2020-04,1", "row 3, column 'date': '2020-13' is not a date"),
        ("2020-01,1|,2|2020-03,1", "row 3, column 'date': the date or period is blank"),
        ("2020-01-06,1|2020-01-13,2|2020-01-23,1|2020-01-27,1", "row 4.*not evenly spaced"),
        ("2020-01,1|2020W9,2|2020-04,1", "Keep periods of one kind"),
        ("Meskerem 2015,1|Tikimt 2015,2", "Ethiopian calendar"),
    ],
)
def test_a_bad_period_is_named(rows, message, read):
    with pytest.raises(InputError, match=message):
        read(f"date,cases|{rows}")


def dated(days, header="date"):
    """A count of 10 on each day."""
    return "|".join([f"{header},cases", *(f"{day},10" for day in np.array(days, dtype="datetime64[D]"))])


@pytest.mark.parametrize(
    "text",
    [
        "district,Apr 2020,Mai 2020,Jne 2020,Jly 2020,Agust 2020|A,1,2,3,4,5",
        "district,Agust 2020,Jly 2020,June 2020,May 2020,Apirl 2020|A,5,4,3,2,1",
        "year,month,cases|2020,Avirl,1|2020,Mai,2|2020,Jui,3|2020,Jui.,4|2020,Août,5",
        "month,anno,cases|Apr,2020,1|May,2020,2|Jun,2020,3|Jul,2020,4|Aug,2020,5",
        "Cases in 2020|district,Month 4,Month 5,Month 6,Month 7,Month 8|A,1,2,3,4,5",
        "district,2020,,,,,,,,,|,Apr,,May,,Jun,,Jul,,Aug,|" + ",Tested,Positive" * 5 + "|A,9,1,9,2,9,3,9,4,9,5",
    ],
)
def test_months_that_their_neighbours_explain(text, read):
    (series,) = read(text)
    assert (series.label(0), series.cases.tolist()) == ("2020-04", [1, 2, 3, 4, 5])


@pytest.mark.parametrize("year", ["{}-{:02}", "{}/20{:02}", "FY {}-{:02}"])
def test_financial_years_above_months(year, read):
    months = "Jul,Aug,Sep,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun"
    above = f",{year.format(2010, 11)},,,,{year.format(2011, 12)}{',' * 11}"
    (series,) = read(f"{above}|district,{months[-15:]},{months}|A,{','.join(map(str, range(16)))}")
    assert (series.label(0), series.cases.tolist()) == ("2011-03", list(range(16)))


def test_january_after_december_under_one_year_is_refused(read):
    with pytest.raises(InputError, match="'2020 Jan' follows '2020 Dec'"):
        read(",2020,,|district,Nov,Dec,Jan|A,1,2,3")


@pytest.mark.parametrize("numbers", [(1, 11, 21), (10, 20, 31), (1, 16), (1, 8, 15, 22)])
def test_parts_of_months_add_up_to_complete_months(numbers, read):
    months = pd.period_range("2021-01", periods=4, freq="M")
    days = [f"{month}-{min(number, month.days_in_month):02}" for month in months for number in numbers]
    (series,) = read(dated(days), frequency="monthly")
    assert (series.cases.tolist(), series.completeness.min()) == ([10 * len(numbers)] * 4, 1)
    for options, message in (({}, "not evenly spaced"), ({"frequency": "weekly"}, "uneven")):
        with pytest.raises(InputError, match=message):
            read(dated(days), **options)


def test_twice_weekly_totals_make_complete_weeks_unless_one_is_absent(read):
    days = [np.datetime64("2021-01-05") + (7 * week + day) * DAY for week in range(6) for day in (0, 3)]
    (series,) = read(dated(days[:-1]), frequency="weekly")
    assert series.cases.tolist() == [20] * 5 + [10]
    assert series.completeness == pytest.approx([1] * 5 + [3 / 7])


@pytest.mark.parametrize("frequency", ["weekly", "monthly"])
def test_other_uneven_totals_are_not_taken_for_single_days(frequency, read):
    with pytest.raises(InputError, match="not evenly spaced"):
        read(dated(np.datetime64("2021-01-01") + 10 * DAY * np.arange(12)), frequency=frequency)


def test_a_february_among_four_weekly_periods_is_one_of_them(read):
    (series,) = read(dated(pd.date_range("2021-01-04", periods=4, freq="28D")))
    assert (series.frequency, span(series, 1)) == ("four-weekly", "2021-02-01 2021-02-28")


@pytest.mark.parametrize(
    ("first", "second", "longer"),
    [
        (("2019-01-01", 4, "QS"), ("2020-01-01", 12, "MS"), "quarterly"),
        (("2019-01-01", 12, "MS"), ("2020-01-01", 4, "QS"), "quarterly"),
        (("2019-03-31", 4, "QE"), ("2020-01-31", 12, "ME"), "quarterly"),
        (("2018-01-01", 2, "YS"), ("2020-01-01", 12, "MS"), "yearly"),
        (("2019-07-01", 6, "MS"), ("2020-01-06", 20, "7D"), "monthly"),
        (("2020-01-06", 14, "D"), ("2020-01-20", 5, "7D"), "weekly"),
    ],
)
def test_a_lasting_change_of_spacing_is_named(first, second, longer, read):
    days = [day for start, count, rule in (first, second) for day in pd.date_range(start, periods=count, freq=rule)]
    with pytest.raises(InputError, match=f"is {longer}.*Keep periods of one kind"):
        read(dated(days))
    if longer != "monthly":
        (series,) = read(dated(days), frequency=longer)
        assert (series.cases.sum(), series.completeness.min()) == (10 * len(days), 1)


def test_one_place_may_report_by_quarters_among_monthly_ones(read):
    rows = [
        f"{place},{day:%F},9"
        for place, rule in (("A", "MS"), ("B", "QS"))
        for day in pd.date_range("2020", "2021-12", freq=rule)
    ]
    assert [one.frequency for one in read("|".join(["district,date,cases", *rows]))] == ["monthly", "quarterly"]


def test_weeks_counted_from_each_new_year_are_put_in_step(read):
    days = [np.datetime64(f"{year}-01-01") + 7 * week * DAY for year in (2021, 2022, 2023) for week in range(52)]
    (series,) = read(dated(days))
    assert (series.frequency, series.cases.tolist()) == ("weekly", [10] * 156)
    assert "dates move by up to 2 days" in series.notes[1]


def test_weeks_of_six_and_eight_days_are_put_in_step(read):
    (series,) = read("start,end,cases|2022-01-03,2022-01-09,1|2022-01-10,2022-01-17,2|2022-01-18,2022-01-23,3")
    assert (span(series, 2), series.cases.tolist()) == ("2022-01-17 2022-01-23", [1, 2, 3])


def test_biweeks_keep_every_count_across_two_long_years(read):
    ids = [f"{year}BiW{number}" for year in range(2015, 2022) for number in range(1, 27 + (year in (2015, 2020)))]
    (series,) = read("|".join(["period,cases", *(f"{one},{at}" for at, one in enumerate(ids))]))
    assert series.cases.tolist() == list(range(len(ids)))


@pytest.mark.parametrize("zone", ["Africa/Nairobi", "Asia/Kolkata", "Europe/London", "Europe/Paris", "America/Lima"])
@pytest.mark.parametrize("rule", ["D", "W-MON", "MS"])
@pytest.mark.parametrize("form", ["%FT%TZ", "%F %H:%M:%S.000+0000", "%d %b %Y %I:%M %p UTC"])
def test_local_midnights_saved_as_utc(zone, rule, form, read):
    days = pd.date_range("2021-03-01", periods=30, freq=rule, tz=zone)
    (series,) = read("|".join(["date,cases", *(f"{day:{form}},1" for day in days.tz_convert("UTC"))]))
    assert (str(series.start[0]), series.cases.tolist()) == ("2021-03-01", [1] * 30)


def test_an_evening_with_no_zone_at_the_end_of_a_month_needs_one(read):
    text = "date,cases|2020-01-31 21:00,1|2020-02-29 21:00,2|2020-03-31 21:00,3"
    with pytest.raises(InputError, match="--time-zone"):
        read(text)
    assert [read(text, time_zone=zone)[0].label(0) for zone in ("Africa/Nairobi", "UTC")] == ["2020-02", "2020-01"]
    assert read(text.replace(" 21:00", "T23:59:59Z"))[0].label(0) == "2020-01"


def test_financial_years_across_and_months_down(read):
    months = pd.date_range("2020-04", periods=12, freq="MS")
    (series,) = read(
        "|".join(["month,2020-21,2021-22", *(f"{day:%b},{at},{at + 12}" for at, day in enumerate(months))])
    )
    assert (series.label(0), series.cases.tolist()) == ("2020-04", list(range(24)))


def test_tabnet_months_indented_under_their_years(read, counts):
    text = "Ano/mês;Internações|2021;5|..Novembro/2021;2|..Dezembro/2021;3|2022;4|..Janeiro/2022;4|Total;9"
    assert counts(read(text)) == {"cases": [2, 3, 4]}
