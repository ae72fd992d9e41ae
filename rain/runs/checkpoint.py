"""Checkpoint files: written atomically, checked for damage, and never unpickled freely."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

from rain.runs.migrations import from_format_1
from rain.support.errors import RainError
from rain.support.files import atomic_write, require_format


def save(path: Path, checkpoint: dict[str, Any], keep_old_as: Path | None = None) -> None:
    """Write a checkpoint of tensors and plain values."""
    import torch

    # Serialising in memory first makes a full disk a plain OSError rather than torch's own.
    serialised = io.BytesIO()
    torch.save(checkpoint, serialised)
    with atomic_write(path, keep_old_as) as scratch:
        scratch.write_bytes(serialised.getbuffer())


def load(path: Path, remedy: str) -> dict[str, Any]:
    """Return RAIN's part of a checkpoint, with all the rest under "lightning".

    `remedy` tells the user what to do if it is damaged.
    """
    import torch

    from rain.algorithms.common import checkpoint_form

    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check the checksums it writes
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
        own = contents.get("rain", contents)  # before format 3, a run's were RAIN's part alone
        version = own["format"]
    except pickle.UnpicklingError as error:
        raise RainError(f"{path} holds objects that RAIN will not load. {remedy}") from error
    except Exception as error:
        raise RainError(f"The checkpoint {path} is damaged. {remedy}") from error
    require_format(version, checkpoint_form.FORMAT, str(path))
    saved = checkpoint_form.unstored(own)
    if own is not contents:
        saved["lightning"] = {key: value for key, value in contents.items() if key != "rain"}
    return from_format_1(saved) if version == 1 else saved
