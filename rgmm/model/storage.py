"""The file format of a saved mixture: an .npz archive of plain arrays, with no pickle."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from pathlib import Path

import numpy as np

from rgmm.model.arrays import Arrays

FORMAT = "rgmm.Mixture"
VERSION = 3
_ARRAYS = ("weights", "means", "covariances")
_HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
_MAX_EXPANSION = 32
_MIN_ALLOWANCE = 2**24  # `write` does not compress, but users may


def write(path: str | os.PathLike, stored: Arrays) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    draft = target.with_name(f".rgmm-{uuid.uuid4().hex}.tmp")
    contents = {**stored.needed(), "format": FORMAT, "version": 2}
    if stored.degrees_of_freedom < math.inf or stored.noise_bounds is not None:
        # Every field is written, so that one lost to damage cannot pass for a default.
        bounds = np.empty(0) if stored.noise_bounds is None else stored.noise_bounds
        contents |= {**stored._asdict(), "noise_bounds": bounds, "version": 3}
    contents["feature_names"] = json.dumps(stored.feature_names)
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


def read(path: str | os.PathLike) -> Arrays:
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                version, stored = _contents(archive, os.fstat(file.fileno()).st_size)
        except Exception as error:  # the parsers of ZIP and of NumPy's headers raise many kinds
            raise damaged(path, error) from None
    if version is None:
        raise _foreign(path)
    if stored is None:
        raise ValueError(
            f"{path} has format version {version}, from a newer rgmm; this one reads up to "
            f"version {VERSION}. Upgrade rgmm."
        )
    return stored


def _contents(archive: zipfile.ZipFile, file_size: int) -> tuple[int | None, Arrays | None]:
    def array(name: str) -> np.ndarray:
        return _array(archive, f"{name}.npy", _MAX_EXPANSION * file_size + _MIN_ALLOWANCE)

    if "format.npy" not in archive.namelist() or str(array("format")) != FORMAT:
        return None, None
    if (version := int(array("version"))) < 1:
        raise ValueError(f"format version {version}")
    if version > VERSION:
        return version, None
    weights, means, covariances = map(array, _ARRAYS)
    if version == 1:
        return version, Arrays(weights, means, covariances)
    names = json.loads(str(array("feature_names")))
    stored = Arrays(weights, means, covariances, str(array("covariance_type")), names)
    if version == 2:
        return version, stored
    bounds = array("noise_bounds")
    return version, stored._replace(
        degrees_of_freedom=float(array("degrees_of_freedom")),
        noise_weight=float(array("noise_weight")),
        noise_bounds=bounds if bounds.size else None,
    )


def _array(archive: zipfile.ZipFile, member: str, max_bytes: int) -> np.ndarray:
    """`numpy.load` trusts the header's shape, and then never reaches the member's checksum."""
    if (size := archive.getinfo(member).file_size) > max_bytes:
        raise ValueError(f"{member} declares {size} bytes, far more than the file has")
    with archive.open(member) as source:
        content = source.read(size + 1)
    stream = io.BytesIO(content)
    shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)[0]](stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell() or not dtype.itemsize:
        raise ValueError(f"{member} declares the shape {shape}, which its bytes do not match")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def damaged(path: str | os.PathLike, cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore it, or save it again.")


def _foreign(path: str | os.PathLike) -> ValueError:
    return ValueError(f"{path} is not an rgmm mixture. Load a file written by Mixture.save.")
