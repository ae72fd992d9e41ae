"""The fixed profiles of the radiative-convective column, each from the top down.

They are its pressure levels, observed temperature, humidity and ozone. `data/README.md` gives their
sources.
"""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"

_table = np.genfromtxt(DATA / "column.csv", delimiter=",", names=True)

LEVELS_HPA = _table["pressure_hpa"]  # 16 air layers, then the surface
OBSERVED_DEGC = _table["observed_degc"]
SPECIFIC_HUMIDITY = _table["specific_humidity_kg_kg"][:-1]  # kg/kg
OZONE = _table["ozone_vmr"][:-1]  # mol/mol
