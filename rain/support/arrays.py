"""The type of NumPy arrays, and the one physical constant that several packages need."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
ZERO_CELSIUS = 273.15  # K
