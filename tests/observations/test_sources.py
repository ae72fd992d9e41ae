"""Files are found, unpacked within limits, and recognised by their contents."""

import bz2
import gzip
import lzma
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rain import RainError
from rain.observations import sources
from tests.helpers import ROOT, SHARED, needs_shared
from tests.observations.samples import (
    CLEAN,
    HPA,
    KELVIN,
    assert_target,
    csv_text,
    grid,
    load,
    saved,
    warmed,
    written,
)


def zipped(members, name="download.nc"):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, contents in members.items():
            archive.writestr(member, contents)
    return name


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files_whatever_their_suffix(module):
    for contents in (csv_text().encode(), Path(saved(grid())).read_bytes()):
        Path("data.txt").write_bytes(module.compress(contents))
        assert_target(load("data.txt"))
    Path("data.txt").write_bytes(module.compress(contents)[:-20])
    with pytest.raises(RainError, match="damaged"):
        load("data.txt")


def test_archives_are_read_but_not_extracted(tmp_path):
    netcdf = Path(saved(grid())).read_bytes()
    surface = Path(saved(grid().isel(level=0, drop=True), "surface.nc")).read_bytes()
    outside = tmp_path / "outside.nc"
    assert_target(load(zipped({str(outside): netcdf, "surface.nc": surface, "README": "Enjoy"})))
    assert not outside.exists()
    assert_target(load(zipped({"a.csv": csv_text(), "README": "Enjoy", "__MACOSX/._a.csv": "\0"})))
    with tarfile.open("data.tgz", "w:gz") as archive:
        archive.add("data.nc")
    assert_target(load("data.tgz"))


def test_a_workbook_whatever_its_suffix():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes")
        table = pd.DataFrame({"Pressure (hPa)": [*HPA, 600], "Temperature (K)": [*KELVIN, None]})
        table.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    assert_target(load("book.xlsx"))
    assert_target(load(Path("book.xlsx").rename("book.csv")))
    with pytest.raises(RainError, match="workbook cannot be read"):
        load(zipped({"xl/workbook.xml": "<"}))


def test_unpacking_is_bounded(monkeypatch):
    Path("big.gz").write_bytes(gzip.compress(b"1" * (sources.MAX_TABLE_BYTES + 1)))
    with pytest.raises(RainError, match="over the limit"):
        load("big.gz")
    contents = csv_text().encode()
    for _ in range(sources.MAX_DEPTH + 1):
        contents = gzip.compress(contents)
    Path("deep.gz").write_bytes(contents)
    with pytest.raises(RainError, match="too many files or layers"):
        load("deep.gz")
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(sources, "MAX_WORKBOOK_BYTES", 1000)
    for members in (
        {name: b"CDF\x01" + bytes(600) for name in "ab"},
        {"xl/workbook.xml": " " * 1001},
    ):
        with pytest.raises(RainError, match="over the limit"):
            load(zipped(members))


def test_several_files_and_patterns():
    Path("run [1]").mkdir()
    names = [saved(warmed(grid(), k), f"run [1]/ta_200{k}.nc") for k in (1, 2)]
    assert_target(load(*names), CLEAN + 1.5)
    assert_target(load("run [1]/ta_*.nc", Path(names[0]).resolve()), CLEAN + 1.5)


def test_files_that_cannot_be_used_say_why():
    Path("era5.nc").write_bytes(b"GRIB\0\0\0\x02")
    for paths, message in [
        (["era5.nc"], "it is GRIB"),
        ([written("p_hPa,T_K\n1000,\n", "bare.csv")], "no row below the header"),
        (["none_*.nc"], "No file matches"),
        (["none.nc"], "No such file"),
        (["."], "Name its files"),
        ([], "at least one file"),
        ([zipped({}, "empty.zip")], "empty archive"),
        ([written("<html>Log in</html>", "failed.nc")], "neither NetCDF"),
        ([saved(grid()), written(csv_text())], "not both"),
        (["profile.csv", written("Hello", "notes.txt")], r"notes\.txt: there is no header"),
    ]:
        with pytest.raises(RainError, match=message):
            load(*paths)


def test_importing_is_cheap():
    heavy = "{'torch', 'xarray', 'pandas', 'netCDF4', 'scipy', 'openpyxl'}"
    code = f"import sys, rain.observations; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "sounding_wind_only_row.txt",
        "sounding_footer.txt",
        "thermosphere.csv",
        "clean.xlsx",
        "missing_9999.csv",
        "clean.csv.gz",
        "points_ncol.nc",
        "gfs_names.nc",
        "pressure_per_site.nc",
    ],
)
def test_the_reference_files(name):
    np.testing.assert_allclose(load(SHARED / "cases" / name), CLEAN, atol=1e-4)
