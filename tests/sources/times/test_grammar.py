"""The readers and typical periods take the same cells for dates, and the same names for parts."""

import pandas as pd
import pytest

import dscen
from tests.periods.cuts import cuts_of

HOURS = pd.date_range("2019-06-29", periods=96, freq="h")
MONTHS = {
    "English": "January February March April May June July August September October November "
    "December",
    "French": "janvier février mars avril mai juin juillet août septembre octobre novembre "
    "décembre",
    "German": "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    "Swedish": "jan feb mars apr maj juni juli aug sep okt nov dec",
    "Spanish": "ene. feb. mar. abr. may. jun. jul. ago. sept. oct. nov. dic.",
    "Italian": "gen feb mar apr mag giu lug ago set ott nov dic",
}


def opened(folder, cells):
    """A table with these labels, and a last row that only a reader of dates leaves out."""
    rows = [f"{cell};{number % 7}.5" for number, cell in enumerate([*cells, "Capacity"])]
    path = folder / "table.csv"
    path.write_text("\n".join(["when;load", *rows, ""]), encoding="utf-8")
    panel = dscen.open_panel(path, undated="drop")
    assert panel.n_rows == len(cells)
    return panel


def times_of(panel):
    return list(cuts_of(panel).times)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d. %m. %Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%a, %d %b %Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %H:%M",
        "%Y-%b-%d %H:%M",
        "%Y%m%d%H",
        "%Y%m%dT%H%M",
        "%Y%m%d:%H%M",
        "%Y%m%d_%H",
    ],
)
def test_a_spelling_is_a_date_to_the_reader_and_to_periods(tmp_path, spelling):
    assert times_of(opened(tmp_path, HOURS.strftime(spelling))) == list(HOURS)


@pytest.mark.parametrize("language", MONTHS)
def test_every_month_of_a_language_is_read(tmp_path, language):
    names = MONTHS[language].split()
    days = pd.date_range("2019-01-01", "2019-12-31")
    cells = [f"{day.day} {names[day.month - 1]} {day.year}" for day in days]
    assert times_of(opened(tmp_path, cells)) == list(days)


def test_a_month_that_may_be_june_or_july_is_refused(tmp_path):
    panel = opened(tmp_path, [f"{day} jui 2019" for day in range(1, 21)])
    with pytest.raises(dscen.DscenError, match="1 jui 2019"):
        times_of(panel)


@pytest.mark.parametrize(
    "names", ["Year Month Day Hour", "Jahr Monat Tag Stunde", "YYYY MM DD HH", "years mo dy hr"]
)
def test_calendar_columns_that_the_reader_makes_labels_tell_the_time(names):
    parts = [HOURS.year, HOURS.month, HOURS.day, HOURS.hour]
    frame = pd.DataFrame(dict(zip(names.split(), parts, strict=True))).assign(load=0.5)
    panel = dscen.open_panel(frame)
    assert panel.variables == ("load",)
    assert times_of(panel) == list(HOURS)


def test_an_ambiguous_name_stays_a_variable():
    frame = pd.DataFrame({"Year": 2019, "Day": HOURS.day, "mm": HOURS.hour, "min": HOURS.hour})
    assert dscen.open_panel(frame).variables == ("mm", "min")
    halves = pd.date_range("2019-06-29", periods=96, freq="30min")
    times = {"date": halves.strftime("%F"), "hour": halves.hour, "min": halves.minute}
    assert times_of(pd.DataFrame(times).assign(load=0.5)) == list(halves)
