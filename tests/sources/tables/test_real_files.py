"""The expected values were computed with pandas and explicit options."""

import numpy as np
import pytest

import dscen
from tests.sources.reading import advice, refusal

INDUSTRIES = "french_49_industries_as_downloaded.csv"
OPTIONS = {INDUSTRIES: {"table": 1, "na_values": [-99.99, -999]}}
LOAD = "Gesamt (Netzlast) [MWh] Berechnete Auflösungen"
SOLAR = "Solar  - Actual Aggregated [MW]"
FILES = {
    "ff25_daily.csv": (24854, 25, 24854, "S_BM0", 0.05132091414, ["caldt"]),
    "ff_factors_daily.csv": (24854, 4, 24854, "Mkt-RF", 0.02969139776, ["caldt"]),
    "french_factors_as_downloaded.csv": (26003, 4, 26003, "Mkt-RF", 0.03064954044, ["index"]),
    INDUSTRIES: (1138, 49, 622, "Agric", 1.004437299, ["index"]),
    "weather_and_load_hourly.csv": (8760, 4, 8760, "GHI", 110.9901826, ["index"]),
    "smard_consumption.csv": (61176, 3, 61162, LOAD, 56128.47034, ["Datum", "Anfang", "Ende"]),
    "entsoe_generation_2022.csv": (35040, 3, 35040, SOLAR, 6328.878425, ["Area", "MTU"]),
    "opsd_germany_daily.csv": (4383, 4, 2187, "Consumption", 1347.519037, ["Date"]),
    "power_prices_hourly.parquet": (8760, 11, 8760, "Belgien_price", 82.57174543, ["timestamp"]),
    "yfinance_prices.csv": (717, 15, 717, "Close/AAPL", 199.1921613, ["Date"]),
    "sp500_prices_wide.csv": (377, 503, 377, "A", 129.4774028, ["Date"]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_real_table_has_its_known_values_and_no_warning(name, real_file, read):
    n_rows, n_variables, n_complete, first, mean, labels = FILES[name]
    table = read(real_file(name), **OPTIONS.get(name, {}))
    complete = table.values[np.isfinite(table.values).all(axis=1)]
    assert (table.values.shape, len(complete)) == ((n_rows, n_variables), n_complete)
    assert (table.variables[0], list(table.labels), table.warnings) == (first, labels, "")
    assert complete[:, 0].mean() == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("name", FILES)
def test_a_real_table_gives_scenarios_with_its_mean_and_covariance(name, real_file, read):
    panel = dscen.open_panel(real_file(name), missing="drop", **OPTIONS.get(name, {}))
    options = {"method": "covariance"} if panel.n_variables > 100 else {"tails": False}
    scenarios = dscen.extract(panel, **options)
    values = read(panel).values
    values = values[np.isfinite(values).all(axis=1)]
    points = (scenarios.points - values.mean(axis=0)) / values.std(axis=0)
    assert scenarios.exact
    assert np.abs(scenarios.weights @ points).max() < 1e-9
    assert np.abs(points.T * scenarios.weights @ points - np.corrcoef(values.T)).max() < 1e-9


def test_the_industries_file_lists_its_tables_and_its_sentinel(real_file, read):
    with pytest.raises(
        dscen.DscenError, match=r"(?s)8 tables.*3: .Average Value Weighted .* Annual"
    ):
        read(real_file(INDUSTRIES))
    assert "--na-values -99.99" in refusal(real_file(INDUSTRIES), table=1)


CASES = {
    "first_ticker_lost.csv": ({}, (80, 2), "AAA1 Fut/CLOSE", 51.07625),
    "stock_codes.csv": ({}, (300, 2), "ret", 0.0041896),
    "loss_table_ids.csv": ({}, (300, 2), "Loss", 50293.1484),
    "simulation_time_long.csv": ({"pivot": "Time,Level"}, (150, 6), "1", 1.03127),
    "short_header_row.csv": ({}, (208, 3), "Upper_Pond", 32.91158654),
    "zipped_workbook.zip": ({}, (80, 3), "north", 4.9177375),
    "remark_in_header_?.csv": ({}, (480, 1), "load", 899.86),
    "delta_row_tracking": ({}, None, "x", 0.306241),
    "arrow_bool_then_int": ({}, None, "k", 2.5425),
}


@pytest.mark.parametrize("name", CASES)
def test_a_table_in_the_shape_of_an_export_has_its_known_values(name, real_file, read):
    options, shape, variable, mean = CASES[name]
    table = read(real_file("../cases/README.md").parent / name, **options)
    assert (table.values.shape, table.warnings) == (shape or table.values.shape, "")
    assert table.values[:, table.variables.index(variable)].mean() == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "mean"), [("capital_probability.csv", 77.26314701), ("chain_weight.txt", 0.4631126038)]
)
def test_an_export_with_weights_gives_its_mean_once_they_are_named(name, mean, real_file, read):
    path = real_file(f"../cases/{name}")
    values = read(path, **advice(refusal(path), "row-weights")).values
    assert np.average(values[:, 0], weights=values[:, -1]) == pytest.approx(mean, rel=1e-9)
