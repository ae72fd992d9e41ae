"""Checkpoint files: written atomically, checked for damage, and never unpickled freely."""

import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rain.runs.migrations import from_format_1
from rain.support.arrays import converted
from rain.support.errors import RainError
from rain.support.files import atomic_write, require_format

FORMAT = 2


def save(path: Path, contents: dict[str, Any], keep_old_as: Path | None = None) -> None:
    """Write arrays and plain values. A "history" goes in as JSON, which is far quicker to load."""
    import torch

    if "history" in contents:
        contents = contents | {"history": json.dumps(contents["history"])}
    # Serialising in memory first makes a full disk a plain OSError rather than torch's own.
    serialised = io.BytesIO()
    torch.save({"format": FORMAT, **converted(contents, np.ndarray, torch.from_numpy)}, serialised)
    with atomic_write(path, keep_old_as) as scratch:
        scratch.write_bytes(serialised.getbuffer())


def load(path: Path, remedy: str) -> dict[str, Any]:
    """Return what `save` wrote. `remedy` tells the user what to do if it is damaged."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check the checksums it writes
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
        version = contents["format"]
    except pickle.UnpicklingError as error:
        raise RainError(f"{path} holds objects that RAIN will not load. {remedy}") from error
    except Exception as error:
        raise RainError(f"The checkpoint {path} is damaged. {remedy}") from error
    require_format(version, FORMAT, str(path))
    contents = converted(contents, torch.Tensor, torch.Tensor.numpy)
    if "history" in contents:
        contents["history"] = json.loads(contents["history"])
    return from_format_1(contents) if version == 1 else contents
