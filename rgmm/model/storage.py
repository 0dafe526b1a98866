"""The file format of a saved mixture: an .npz archive of plain arrays, with no pickle."""

import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np

FORMAT, VERSION = "rgmm.Mixture", 1
_ARRAYS = ("weights", "means", "covariances")


def write(path: str | os.PathLike, arrays: tuple[np.ndarray, ...]) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    draft = target.with_name(f".rgmm-{uuid.uuid4().hex}.tmp")
    contents: dict = dict(zip(_ARRAYS, arrays, strict=True), format=FORMAT, version=VERSION)
    try:
        with open(draft, "xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike) -> tuple[np.ndarray, ...]:
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise _foreign(path)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == FORMAT
                version = int(archive["version"]) if ours else None
                arrays = tuple(archive[name] for name in _ARRAYS if version == VERSION)
        except (
            zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError,
            ValueError,
        ) as error:  # fmt: skip
            raise damaged(path, error) from None
    if version is None:
        raise _foreign(path)
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer rgmm; this one reads up to "
            f"version {VERSION}. Upgrade rgmm."
        )
    if version < 1:
        raise damaged(path, f"format version {version}")
    return arrays


def damaged(path: str | os.PathLike, cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore it, or save it again.")


def _foreign(path: str | os.PathLike) -> ValueError:
    return ValueError(f"{path} is not an rgmm mixture. Load a file written by Mixture.save.")
