"""Real exports against totals worked out with plain pandas."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxmal.reader.cases import read_cases
from jaxmal.reader.checks import check_series


def totals(found):
    return [np.nansum(one.cases) for one in found]


def test_the_tidy_series(real_data):
    paths = [path for path in (real_data / "series").glob("*.csv") if not re.search("temperature|imported", path.name)]
    assert len(paths) >= 10
    for path in paths:
        table = pd.read_csv(path)
        cases = np.concatenate([one.cases for one in read_cases(path)])
        np.testing.assert_array_equal(
            cases[np.isfinite(cases)], table.filter(["cases", "N", "value"]).dropna().squeeze()
        )


def test_tabnet(real_data):
    path = real_data / "exports/brazil_tabnet_vivax_admissions.csv"
    table, found = pd.read_csv(path, sep=";", index_col=0), read_cases(path)
    assert totals(found) == table["Total"].drop("Total").astype(int).tolist()
    assert [found[0].label(at) for at in np.flatnonzero(np.isnan(found[0].cases))] == ["2007-09"]


def test_decimal_years(real_data):
    path = real_data / "exports/india_data_mal_Surat.csv"
    (series,) = read_cases(path, cases="PF")
    assert series.cases.tolist() == pd.read_csv(path)["PF"].tolist()
    assert (series.label(0), series.label(-1)) == ("1997-01", "2014-12")


def test_dhis2_long_form(real_data):
    path = real_data / "exports/laos_dhis2_training_export.csv"
    table = pd.read_csv(path)
    provinces = table[table["Organisation unit"] != "Lao PDR"]
    for indicator, rows in provinces.groupby("Data"):
        if (rows["Value"] % 1 == 0).all():
            found = read_cases(path, cases=indicator)
            expected = rows.groupby("Organisation unit")["Value"].sum()
            assert {one.location: total for one, total in zip(found, totals(found), strict=True) if total} == dict(
                expected[expected > 0]
            )


def test_months_across(real_data):
    path = real_data / "exports/madagascar_chw_paludisme_wide.csv"
    assert totals(read_cases(path)) == pd.read_csv(path).iloc[:, 4:].sum(axis=1).tolist()


def test_dhis2_pivot_with_populations_apart(real_data):
    path = real_data / "exports/malawi_dhis2_rdt.csv"
    found = read_cases(path, population=real_data / "exports/malawi_facility_population.csv")
    columns = pd.read_csv(path).iloc[:, 4:].sum()
    expected = columns[~columns.index.str.endswith(" Zone")]  # The five zones total the clinics.
    assert totals(found) == expected.tolist()
    assert totals(read_cases(path, cases="*Confirmed*")) == [expected.sum()]
    assert next(one for one in found if "Muloza" in one.location).population[0] == pytest.approx(15148, abs=1)
    assert read_cases(path, where={"location": "Central West Zone"})[0].cases.max() == 254_814


def test_namesakes_and_month_first_dates(real_data):
    path = real_data / "exports/nigeria_Malaria_Cases.csv"
    found = read_cases(path, cases="malaria_cases")
    assert totals(found) == pd.read_csv(path).groupby(["State", "LGA"], sort=False)["malaria_cases"].sum().tolist()
    assert sum(totals(found)) == 23_659_471
    assert {(one.frequency, len(one)) for one in found} == {("monthly", 48)}


def test_years_by_months(real_data):
    path = real_data / "exports/surat_year_by_month.csv"
    table, (series,) = pd.read_csv(path, index_col=0), read_cases(path)
    assert series.cases.tolist() == table.iloc[:, :12].to_numpy().ravel().tolist()
    assert series.population.tolist() == table["pop"].repeat(12).tolist()


def test_a_partly_reported_last_month(real_data):
    table = pd.read_csv(real_data / "series/malawi_muloza.csv")
    assert check_series(read_cases(table)[0]) == []
    table.loc[table.index[-1], "cases"] = 70
    assert "2021-12 (70)" in check_series(read_cases(table)[0])[0]
