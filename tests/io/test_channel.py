import io
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torch6d as t6
from tests.responses import Drive, from_the_bottom
from torch6d.io import FileError
from torch6d.io._array_files import read_arrays

TWO = [([30.0, 5, 8], [-165.0, 12, 4]), ([-30.0, -6, 6], [10.0, 10, 0])]
DRIVE = Drive(anchors=TWO, anchor_array={"shape": [2, 4]}, device_array={"shape": [1, 3]}, subcarriers=10)
CFR = DRIVE.cfr()
OURS = from_the_bottom(CFR, DRIVE)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return t6.simulation.load_scenario(DRIVE.write(tmp_path_factory.mktemp("scenario"))[1]).scene


@pytest.fixture(params=["npz", "mat"])
def read(request, tmp_path, scene):
    def read(**arrays):
        path, arrays = tmp_path / "channel.dat", {"time_s": DRIVE.time} | arrays
        arrays = {name: value for name, value in arrays.items() if value is not None}
        with open(path, "wb") as file:
            if request.param == "npz":
                np.savez_compressed(file, **arrays)
            else:
                scipy.io.savemat(file, arrays, do_compression=True, oned_as="column")
        return t6.io.read_channel(path, scene)

    return read


@pytest.mark.parametrize(
    "arrays",
    [
        {"cfr": CFR},
        {"CFR": CFR.swapaxes(0, 4)},
        {"cfr": CFR[:, None]},
        {"cfr": CFR.reshape(2, 3, *CFR.shape[1:])},
        {"cfr": CFR.reshape(3, 2, *CFR.shape[1:])[..., 0, :].transpose(0, 2, 3, 4, 1, 5)},
        {"cfr": np.stack([CFR.real, CFR.imag])},
        {"cfr": CFR.squeeze()},
        {"cfr": np.asfortranarray(CFR).astype(">c16")},
        {"response": OURS},
    ],
    ids=["receivers", "times", "calls", "batches", "both", "pair", "squeezed", "big-endian", "ours"],
)
def test_every_layout_gives_the_same_responses(read, arrays):
    found = read(**arrays)
    np.testing.assert_allclose(found.values, OURS)
    np.testing.assert_allclose(found.frequencies_hz, DRIVE.frequencies)
    assert found.time_ns.tolist() == [step * 10**8 for step in range(6)]
    assert found.beams is None and not found.notes


def test_masks_frequencies_and_times(read):
    valid, stamps = np.arange(10) % 3 > 0, 1_700_000_000_123_456_789 + np.arange(6)
    for mask in (valid, np.tile(valid, (6, 1)), valid.reshape(1, 1, 1, 1, 1, 10).astype(float)):
        np.testing.assert_allclose(read(cfr=CFR, valid=mask).values, OURS * valid)
    found = read(
        cfr=CFR[..., valid],
        frequencies_hz=28e9 + DRIVE.frequencies[valid],
        time_s=None,
        time_ns=stamps,
        by="me",
    )
    np.testing.assert_allclose(found.frequencies_hz, DRIVE.frequencies[valid])
    assert found.time_ns.tolist() == stamps.tolist() and "not read: by" in found.notes[0]


def test_beams_may_be_shared(read):
    rng = np.random.default_rng(0)
    samples, precoders, combiners = (
        1j * rng.random(shape) for shape in ((6, 2, 5, 10), (2, 5, 8), (6, 1, 5, 3))
    )
    found = read(samples=samples, precoders=precoders, combiners=combiners)
    np.testing.assert_allclose(found.values, samples)
    np.testing.assert_allclose(found.beams.precoders[4], precoders)
    np.testing.assert_allclose(found.beams.combiners[:, 1], combiners[:, 0])


SAMPLES = OURS[:, :, 0, :5]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"h": CFR}, "one array named cfr .* it holds time_s, h"),
        ({"cfr": CFR, "time_s": None}, "named time_s"),
        ({"cfr": CFR[..., :9]}, r"= \[6, 3, 2, 8, 1, 10\], .* got \[6, 3, 2, 8, 1, 9\]"),
        ({"cfr": CFR[:5]}, "holds 5 snapshots .* 6 times"),
        ({"cfr": np.tile(CFR, (1, 2, 1, 1, 1, 1))}, "two polarisations"),
        ({"cfr": CFR.transpose(2, 3, 0, 1, 4, 5)}, "reverse_direction=True"),
        ({"response": OURS.swapaxes(2, 3)}, r"= \[6, 2, 3, 8, 10\]"),
        ({"cfr": np.abs(CFR)}, "must be complex"),
        ({"cfr": CFR + np.where(np.arange(10) == 3, np.inf, 0)}, "infinite in snapshot 0"),
        ({"cfr": CFR, "time_s": np.zeros(6)}, "must rise"),
        ({"cfr": CFR, "time_s": np.full(6, np.nan)}, "not finite"),
        ({"cfr": CFR, "time_s": 1e18 + np.arange(6)}, "too large"),
        ({"cfr": CFR, "frequencies_hz": DRIVE.frequencies / 1e6}, "in hertz"),
        ({"cfr": CFR, "frequencies_hz": DRIVE.frequencies + 3.5e9}, "carrier_hz"),
        ({"cfr": CFR, "frequencies_hz": np.abs(DRIVE.frequencies)}, "twice"),
        ({"cfr": CFR, "valid": np.arange(10)}, "not a list of their indices"),
        ({"cfr": CFR, "valid": np.ones(9, bool)}, r"valid must have shape \[10\]"),
        ({"cfr": {"real": CFR.real}}, "one plain array of numbers"),
        ({"samples": SAMPLES}, r"need precoders, .* \[5, 8\]"),
        ({"samples": SAMPLES[..., 1:]}, r"= \[6, 2, any, 10\]"),
        ({"samples": SAMPLES, "precoders": np.ones((8, 5))}, r"= \[6, 2, 5, 8\]"),
    ],
)
def test_a_wrong_array_is_named_with_what_is_expected(read, arrays, message):
    with pytest.raises(FileError, match=message):
        read(**arrays)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_run(tmp_path, scene):
    trap, path = np.array([Trap(tmp_path / "ran")]), tmp_path / "channel.npz"
    np.savez(path, cfr=CFR, time_s=DRIVE.time, about=trap)
    assert "not read: about" in t6.io.read_channel(path, scene).notes[0]
    np.savez(path, cfr=trap, time_s=DRIVE.time)
    with pytest.raises(FileError, match="of type object"):
        t6.io.read_channel(path, scene)
    assert not (tmp_path / "ran").exists()


def saved_by_matlab(**options):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"cfr": np.arange(6).reshape(2, 3) + 1j}, **options)
    return buffer.getvalue()


def test_sizes_are_checked_before_unpacking(tmp_path):
    with zipfile.ZipFile(tmp_path / "large.npz", "w") as archive, archive.open("cfr.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c8", "fortran_order": False, "shape": (2**40,)}
        )
    data = saved_by_matlab()
    packed = zlib.compress(data[128:].replace(struct.pack("=ii", 2, 3), struct.pack("=ii", 2**20, 2**20), 1))
    (tmp_path / "large.mat").write_bytes(data[:128] + struct.pack("=II", 15, len(packed)) + packed)
    for name in ("large.npz", "large.mat"):
        with pytest.raises(FileError, match="above the limit of 4 GiB"):
            read_arrays(tmp_path / name, ["cfr"])


@pytest.mark.parametrize("kind", ["npz", "-v6", "-v7"])
def test_damage_gives_a_file_error_and_never_other_numbers(tmp_path, kind):
    buffer, path, expected = io.BytesIO(), tmp_path / "channel", np.arange(6).reshape(2, 3) + 1j
    np.savez(buffer, cfr=expected)
    data = buffer.getvalue() if kind == "npz" else saved_by_matlab(do_compression=kind == "-v7")
    refused = 0
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 0x4C]) + data[place + 1 :]):
            path.write_bytes(damaged)
            try:
                arrays, _ = read_arrays(path, ["cfr"])
            except FileError:
                refused += 1
            else:  # -v6 has no checksum
                assert kind == "-v6" or all(np.allclose(each, expected) for each in arrays.values())
    assert refused >= len(data)


def test_files_that_matlab_itself_wrote():
    """SciPy ships them: of either byte order, packed or not, and with doubles stored as small integers."""
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    names = "test3dmatrix", "testcomplex", "testdouble", "testmatrix", "testminus"
    paths = [path for name in names for path in folder.glob(f"{name}_[67]*.mat") if "hdf5" not in path.name]
    if not paths:
        pytest.skip("SciPy is installed without its test data")
    for path in paths:
        name = path.name.partition("_")[0]
        np.testing.assert_allclose(read_arrays(path, [name])[0][name], scipy.io.loadmat(path)[name])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n", "'-v7'"),
        (b"\x93NUMPY\x01\x00", "numpy.savez"),
        (b"time_s,anchor,range_m\n", "neither a .npz file nor a .mat"),
    ],
)
def test_other_files_get_their_mend(tmp_path, scene, content, message):
    (tmp_path / "channel.mat").write_bytes(content)
    with pytest.raises(FileError, match=message):
        t6.io.read_channel(tmp_path / "channel.mat", scene)
