"""Regrid a parameter's bounds and default onto the model's axes, if they are xarray arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rain.coordinates.fields import Coordinate, Field
from rain.simulators.variables import Parameter, Variables
from rain.support.errors import RainError


def _regridded(
    parameter: Parameter, value: Any, model_axes: Sequence[Coordinate], local: bool
) -> Any:
    """Return one labelled bound or default as a plain array, on the model's axes and units."""
    from rain.observations.grids.axes import find_axes
    from rain.observations.grids.labelled import LabelledField
    from rain.observations.matching.conversion import chosen_conversion
    from rain.observations.matching.findings import Findings
    from rain.observations.matching.inputs import as_dataset
    from rain.observations.matching.reading import read_fixed

    dataset = as_dataset(value)
    field = LabelledField(dataset, str(next(iter(dataset.data_vars))))
    findings = Findings(f"The parameter {parameter.path!r}")
    given_axes = [axis.coordinate for axis in find_axes(field) if axis.dimensions]
    spans_surface = any(axis.is_horizontal for axis in given_axes)
    if local and spans_surface:
        raise RainError("a local parameter's bounds and default are those of one point.")
    names = {axis.name for axis in given_axes}
    shared_axes = tuple(
        axis
        for axis in model_axes
        if axis.is_labelled and (axis.name in names or (axis.is_horizontal and spans_surface))
    )
    if not shared_axes and any(axis.is_labelled for axis in given_axes):
        findings.cautions.append(
            "the model has no such coordinates, so its values are taken in the order given. Give "
            "the problem a 'grid'."
        )
    values = field.read({}).values
    if shared_axes:
        values = read_fixed(field, Field(parameter.path, parameter.units, shared_axes), findings)
        values = values.reshape([len(axis.values) for axis in shared_axes])
    if np.isnan(values).any():
        raise RainError("its bounds and default must cover every point of the model.")
    if field.units and parameter.units != "1":
        conversion = chosen_conversion(
            values, field.units, parameter.units, findings, is_certain=False
        )
        values = values * conversion.factor + conversion.offset
    findings.tell()
    return values


def with_matched_parameters(
    variables: Variables, axes_of: Callable[[Parameter], Sequence[Coordinate]]
) -> Variables:
    """Return `variables` with every labelled bound and default made into a plain array.

    Args:
        variables: The problem's variables.
        axes_of: Returns the model's axes along which a parameter may vary.
    """
    parameters = []
    for parameter in variables.parameters:
        try:
            matched = {
                name: _regridded(parameter, value, axes_of(parameter), variables.local)
                for name, value in parameter.labelled_limits.items()
            }
        except RainError as error:
            raise RainError(f"The parameter {parameter.path!r}: {error}") from None
        if matched:
            low = matched.get("low", parameter.low)
            high = matched.get("high", parameter.high)
            default = matched.get("default", parameter.default)
            # Regridding may round a default that lies on a bound to just beyond it.
            parameter = replace(parameter, low=low, high=high, default=np.clip(default, low, high))
        parameters.append(parameter)
    return replace(variables, parameters=tuple(parameters))
