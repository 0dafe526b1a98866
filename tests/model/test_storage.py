import io
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rgmm
from tests.helpers import draw, peak_bytes

# Never regenerate these files: they stand for what users have stored.
FIXTURES = Path(__file__).parents[1] / "fixtures"
X, MIXTURE = draw(50, 3, 4, spread=1)
PARTS = [0.25, 0.75], [[0, 1], [4, -2]]
STORED = {
    1: rgmm.Mixture(*PARTS, [[[1, 0.5], [0.5, 2]], [[3, 0], [0, 0.25]]]),
    2: rgmm.Mixture(
        *PARTS, [[1, 2], [3, 0.25]], covariance_type="diag", feature_names=["länge", "b"]
    ),
}

each_version = pytest.mark.parametrize("version", STORED)


def whole(mixture):
    return mixture, mixture.covariance_type, mixture.feature_names


@each_version
def test_a_stored_file_opens(version):
    assert whole(rgmm.Mixture.load(FIXTURES / f"mixture-{version}.npz")) == whole(STORED[version])


@each_version
def test_any_changed_byte_gives_the_same_model_or_an_error(version, tmp_path):
    original, path = (FIXTURES / f"mixture-{version}.npz").read_bytes(), tmp_path / "model"
    flips = np.random.default_rng(0).integers(1, 256, len(original))
    for position, flip in enumerate(flips.tolist()):
        changed = bytearray(original)
        changed[position] ^= flip
        path.write_bytes(changed)
        try:
            loaded = rgmm.Mixture.load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert whole(loaded) == whole(STORED[version]), position


@each_version
def test_a_file_cut_at_any_length_is_refused(version, tmp_path):
    original, path = (FIXTURES / f"mixture-{version}.npz").read_bytes(), tmp_path / "model"
    path.write_bytes(original)
    for length in reversed(range(len(original))):
        os.truncate(path, length)
        with pytest.raises(ValueError, match="truncated or damaged"):
            rgmm.Mixture.load(path)


@each_version
@pytest.mark.parametrize(("shape", "n_bytes"), [((10**6, 10**5), 32), ((2, 2**21), 2**25)])
def test_a_small_file_that_declares_huge_arrays_is_refused(version, shape, n_bytes, tmp_path):
    member, path = io.BytesIO(), tmp_path / "model"
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    with (
        zipfile.ZipFile(FIXTURES / f"mixture-{version}.npz") as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            huge = name == "means.npy"
            target.writestr(name, member.getvalue() + bytes(n_bytes) if huge else source.read(name))

    def load():
        with pytest.raises(ValueError, match=r"means\.npy declares"):
            rgmm.Mixture.load(path)

    assert peak_bytes(load) < 2**20


def test_a_file_that_the_user_compressed_opens(tmp_path):
    np.savez_compressed(tmp_path / "model.npz", **np.load(FIXTURES / "mixture-2.npz"))
    assert whole(rgmm.Mixture.load(tmp_path / "model.npz")) == whole(STORED[2])


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="create the folder"):
        MIXTURE.save(tmp_path / "absent" / "model")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    MIXTURE.save(path)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        MIXTURE.marginal([0]).save(path)
    assert rgmm.Mixture.load(path) == MIXTURE
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files_are_named(tmp_path):
    path = tmp_path / "model.npz"
    MIXTURE.save(path)
    arrays = dict(np.load(path))
    for contents, message in [
        ({"X": X}, "not an rgmm mixture"),
        ({**arrays, "version": 4}, "Upgrade rgmm"),
        ({**arrays, "covariance_type": "diag"}, "damaged"),
        ({**arrays, "feature_names": "[1]"}, "damaged"),
        ({**arrays, "weights": -arrays["weights"]}, "damaged"),
        ({**arrays, "means": np.array([{}])}, "damaged"),
    ]:
        np.savez(path, **contents)
        with pytest.raises(ValueError, match=message):
            rgmm.Mixture.load(path)
    path.write_bytes(pickle.dumps(MIXTURE))
    with pytest.raises(ValueError, match="not an rgmm mixture"):
        rgmm.Mixture.load(path)
