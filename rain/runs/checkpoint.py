"""Checkpoint files: written atomically, checked for damage, and never unpickled freely."""

import pickle
import zipfile
from copy import deepcopy
from pathlib import Path
from typing import Any

from rain.runs.migrations import from_format_1
from rain.support.arrays import converted
from rain.support.errors import RainError
from rain.support.files import atomic_write, require_format


def save(path: Path, checkpoint: dict[str, Any], keep_old_as: Path | None = None) -> None:
    """Write a checkpoint of tensors and plain values."""
    import torch

    with atomic_write(path, keep_old_as) as scratch, scratch.open("wb") as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:
            if isinstance(error.__context__, OSError):  # a full disk, which torch's own error hides
                raise error.__context__ from None
            raise


def load(path: Path, remedy: str) -> dict[str, Any]:
    """Return RAIN's part of a checkpoint, with all the rest under "lightning".

    The arrays under "memory", such as a replay buffer, are read from the file only as they are
    used. `remedy` tells the user what to do if it is damaged.
    """
    import torch

    from rain.algorithms.common import checkpoint_form

    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check the checksums it writes
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        own = contents.get("rain", contents)  # before format 3, a run's were RAIN's part alone
        version = own["format"]
    except pickle.UnpicklingError as error:
        raise RainError(f"{path} holds objects that RAIN will not load. {remedy}") from error
    except Exception as error:
        raise RainError(f"The checkpoint {path} is damaged. {remedy}") from error
    require_format(version, checkpoint_form.FORMAT, str(path))
    # Any part that is not copied keeps the whole file mapped, for as long as it is held.
    copied = {
        key: value if key == "memory" else converted(value, torch.Tensor, torch.clone)
        for key, value in own.items()
    }
    saved = checkpoint_form.unstored(copied)
    if own is not contents:
        saved["lightning"] = deepcopy({key: x for key, x in contents.items() if key != "rain"})
    return from_format_1(saved) if version == 1 else saved
