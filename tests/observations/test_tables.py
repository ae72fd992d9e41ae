"""Profiles are read from soundings, web pages and tables in the forms that people save."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rain import RainError
from rain.models.column import LEVELS_HPA
from rain.observations import write_target
from tests.observations.samples import (
    CLEAN,
    DEGC,
    HPA,
    KELVIN,
    assert_target,
    celsius_at,
    csv_text,
    load,
    written,
)

RULE = "-" * 42
FOOTER = """
                         Station identifier: XYZ
                           Observation time: 240101/0000
  Temp [K] of the Lifted Condensation Level: 280.15
Pres [hPa] of the Lifted Condensation Level: 900.10
              1000 hPa to 500 hPa thickness: 5600.00
"""


def sounding(hpa=HPA, warmer=0.0, extra=(), blank=()):
    """Return a table in Wyoming's layout. `blank` holds the (row, column) of empty cells."""
    rows = [
        [f"{p:.1f}", f"{7000 * np.log(1010 / p):.0f}", f"{t:.1f}", f"{t - 9:.1f}", "60", "20"]
        for p, t in zip(hpa, celsius_at(hpa) + warmer, strict=True)
    ]
    rows = sorted([*rows, *map(list, extra)], key=lambda row: -float(row[0]))
    for row, column in blank:
        rows[row][column] = ""
    lines = ["".join(cell.rjust(7) for cell in row) for row in rows]
    head = [
        "   PRES   HGHT   TEMP   DWPT   DRCT   SKNT",
        "    hPa     m      C      C    deg   knot",
    ]
    return "\n".join([RULE, *head, RULE, *lines]) + "\n"


def page(*tables):
    """Return a web page of soundings, as the University of Wyoming serves them."""
    parts = (
        f"<H2>12345 XYZ Nowhere Observations at 00Z 01 Jan 2024</H2>\n<PRE>\n{table}"
        f"</PRE><H3>Station information and sounding indices</H3><PRE>{FOOTER}</PRE>\n"
        for table in tables
    )
    return f"<HTML>\n<TITLE>Radiosonde Data</TITLE>\n<BODY>\n{''.join(parts)}</BODY></HTML>\n"


WIND_ONLY = ("70.0", "18700", "", "", "45", "18")


def test_a_row_with_only_wind_is_skipped(caplog):
    found = load(written(sounding(extra=[WIND_ONLY])))
    assert found[LEVELS_HPA == 70] == pytest.approx(-62.91, abs=0.005)
    assert_target(found)
    assert "line 12: skipped" in caplog.text


@given(
    st.sets(st.tuples(st.integers(0, 9), st.sampled_from([1, 3, 4, 5]))),
    st.sets(st.sampled_from([1, 3, 4, 5])),
)
def test_blank_cells_never_shift_the_columns(cells, columns):
    blank = cells | {(row, column) for row in range(10) for column in columns}
    assert_target(load(written(sounding(blank=blank) + FOOTER)))


def test_blank_cells_that_lost_their_place_are_refused():
    lines = sounding(extra=[WIND_ONLY]).splitlines()
    with pytest.raises(RainError, match="line 12 has 4 cells for 6 headings"):
        load(written("\n".join(" ".join(line.split()) for line in lines)))


@pytest.mark.parametrize(
    "text",
    [
        sounding() + FOOTER,
        sounding() + FOOTER + "  850.0   33.0\n",
        sounding() + "\n   PRES   HGHT   DRCT   SKNT\n  600.0   4000     45     18\n",
        page(sounding()),
        sounding() + "12345 Nowhere Observations 00Z Jan 2024\n" + sounding(),
        page(sounding(), sounding()),
        csv_text() + "1000 hPa to 500 hPa depth:,5600\n",
        csv_text(header="# p(mb) T(K)\n# pressure and temperature at 12 UTC").replace(",", " "),
        csv_text(header="Air pressure  Air temperature\nhPa  K").replace(",", "  "),
        csv_text(header="pressure hPa temperature K").replace(",", " "),
        "<table><tr>\n<td>"
        + csv_text().replace("\n", "</td></tr><tr><td>").replace(",", "</td>\n<td>")
        + "</table>",
    ],
    ids=range(11),
)
def test_the_table_is_found_among_notes(text, caplog):
    assert_target(load(written(text, "sounding.txt")))
    assert not caplog.text


OTHER_HPA = np.sort(np.r_[HPA, 925, 600, 400, 250, 150, 70, 30])[::-1]


def test_several_soundings_are_interpolated_and_then_averaged(caplog):
    first, second = sounding(), sounding(OTHER_HPA, warmer=6)
    assert_target(load(written(page(first, second))), CLEAN + 3, 0.03)
    assert "2 profiles" in caplog.text
    assert_target(load(written(page(first, second)), written(first, "b.txt")), CLEAN + 3, 0.03)


@pytest.mark.parametrize("layout", ["stacked", "by station", "interleaved"])
def test_profiles_in_one_long_table(layout):
    rows = [(p, celsius_at(p), "A") for p in HPA] + [(p, celsius_at(p) + 6, "B") for p in OTHER_HPA]
    rows = sorted(rows) if layout == "interleaved" else rows
    width = 2 if layout == "stacked" else 3
    text = "\n".join(
        ",".join(map(str, row[:width])) for row in [("p_hPa", "T_C", "station"), *rows]
    )
    assert_target(load(written(text)), CLEAN + 3)


def test_a_drifting_balloon_is_one_profile(caplog):
    header = (
        "time,latitude,pressure_hPa,temperature_C,dew point temperature_C,ice point temperature_C\n"
    )
    rows = (f"12:0{i},{i // 3},{HPA[i]},{DEGC[i]},-70,-70\n" for i in range(10))
    assert_target(load(written(header + "".join(rows))))
    assert not caplog.text


def test_levels_not_covered_are_left_out(caplog):
    found = load(written(csv_text(np.r_[990, HPA[1:-2]], KELVIN[:-2])))
    assert LEVELS_HPA[np.isnan(found)].tolist() == [10, 20, 30, 1000]
    assert_target(found[3:-2], CLEAN[3:-2])
    assert "10, 20, 30, 1000 hPa" in caplog.text
    assert "left out of the reward" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        csv_text(HPA / 100),
        csv_text(HPA / 10),
        csv_text(HPA * 100),
        csv_text(HPA / 1e4),
        csv_text(header="lev (m),temperature_K"),
    ],
    ids=range(5),
)
def test_pressures_in_the_wrong_units_are_refused(text):
    with pytest.raises(RainError, match=r"units|height"):
        load(written(text))


@pytest.mark.parametrize("header", ["pressure_hPa,temperature_K", "pressure,temperature"])
def test_unused_levels_are_ignored(header):
    hpa, kelvin = np.r_[1777, HPA, 1, 0.01, 3e-5, 0], np.r_[320.7, KELVIN, 270, 130, 365, 1000]
    assert_target(load(written(csv_text(hpa, kelvin, header))))


def test_a_standard_atmosphere_in_several_units():
    for header in ("P (10^4 N/m2),T (K)", "P (10⁴ Pa),T (K)"):
        assert_target(load(written(csv_text(HPA / 100, header=header))))
    rows = (f"{i},{KELVIN[i]},{DEGC[i]},{HPA[i] * 100},{HPA[i]}\n" for i in range(10))
    assert_target(load(written("z (km),T (K),T (°C),P (N/m²),P (mb)\n" + "".join(rows))))
    assert_target(
        load(written(csv_text(HPA * 760 / 1013.25, header="P (mm Hg),T (K)"))), tolerance=1e-3
    )


@pytest.mark.parametrize(
    "marker", ["-9999.00", "-999", "99999", "999.9", "-99.9", "1e20", "M", "///"]
)
@pytest.mark.parametrize("units", ["K", "C"])
def test_missing_markers_are_skipped(marker, units, caplog):
    text = csv_text(HPA, KELVIN if units == "K" else DEGC, f"p_hPa,T_{units}")
    assert_target(load(written(f"{text}1013,{marker}\n600,{marker}\n-9999,250\n99999,250\n")))
    assert "lines 12, 13, 14, 15: skipped" in caplog.text


def test_real_values_that_look_like_markers_are_kept():
    found = load(written("p_Pa,T_F\n100100,59\n99999,59\n85000,41\n10000,-99\n"))
    assert_target(found[LEVELS_HPA == 100], -131 / 1.8)
    assert not np.isnan(load(written(csv_text(np.r_[999.9, HPA[1:]])))[-2])


def test_repeats_are_averaged(caplog):
    expected = np.where(LEVELS_HPA == 10, CLEAN + 0.05, CLEAN)
    assert_target(load(written(csv_text() + "10,228.25\n")), expected)
    assert not caplog.text
    load(written(csv_text() + "500,270\n"))
    assert "repeat 500 hPa" in caplog.text


@given(st.permutations(csv_text().splitlines()[1:]))
def test_shuffled_rows_are_one_profile(rows):
    assert_target(load(written("\n".join(["p_hPa,T_K", *rows]))))


def test_a_setting_names_the_column():
    text = "p_hPa,T_day (C),T_night (C)\n" + "".join(
        f"{HPA[i]},{DEGC[i] + 1},{DEGC[i]}\n" for i in range(10)
    )
    with pytest.raises(RainError, match="Name one with 'observation_variable'"):
        load(written(text))
    assert_target(load("profile.csv", variable="T_night"))
    assert_target(load("profile.csv", variable="t_day (c)"), CLEAN + 1)
    with pytest.raises(RainError, match="Correct 'observation_variable'"):
        load("profile.csv", variable="dusk")


@given(st.lists(st.floats(-130, 70) | st.sampled_from([np.nan, -99.9]), min_size=16, max_size=16))
def test_a_written_target_is_read_back_exactly(values):
    target = np.array([*values, 15.0])
    write_target(Path("target.csv"), LEVELS_HPA, target)
    np.testing.assert_array_equal(load("target.csv"), target)


def test_a_target_of_the_first_release_is_unchanged():
    rows = (f"{p!r},{t!r}\n" for p, t in zip(LEVELS_HPA.tolist(), CLEAN.tolist(), strict=True))
    np.testing.assert_array_equal(
        load(written("pressure_hpa,temperature_degc\n" + "".join(rows))), CLEAN
    )


@given(
    st.lists(st.tuples(st.integers(0, 900), st.text(' \n\t,;"#<(-.9e:', max_size=3)), max_size=6)
)
def test_damaged_text_never_gives_a_traceback(edits):
    text = sounding() + FOOTER
    for place, replacement in edits:
        text = text[:place] + replacement + text[place + 2 :]
    try:
        assert load(written(text)).shape == LEVELS_HPA.shape
    except RainError as error:
        assert "profile.csv" in str(error)


def test_raw_igra_soundings(caplog):
    def sounding(day, warmer):
        lines = [f"#ZZM00099999 2020 07 {day:02} 12 1104   18 ncdc-nws ncdc-gts  250000  -800000"]
        for hpa, kelvin in zip(HPA, KELVIN, strict=True):
            tenths = round(10 * (kelvin - 273.15 + warmer))
            lines.append(f"10 -9999 {round(100 * hpa):6}B-9999 {tenths:5}B-9999    50   120    60 ")
        lines.insert(3, "30 -9999  -9999  1234 -9999 -9999 -9999   120    60 ")  # wind alone
        lines.insert(3, "20 -9999  91000 -9999 -8888 -9999 -9999   120    60 ")
        return "\n".join(lines) + "\n"

    assert_target(load(written(sounding(1, -1) + sounding(2, 1), "data.txt")), tolerance=0.06)
    assert "2 profiles" in caplog.text
