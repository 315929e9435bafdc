"""Frequency responses in Sionna's layout, made with NumPy alone from a road and two walls."""

import json
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

LIGHT, CARRIER = 299_792_458.0, 28e9
WAVELENGTH = LIGHT / CARRIER
# Each is an axis, where the plane crosses it, and what a bounce leaves of the amplitude.
ROAD, WALLS = (2, 0.0, -0.4), ((1, 9.0, -0.5), (1, -8.0, 0.4))


def elements_of(array):
    """In Sionna's order: one column after another, each from the top."""
    if "elements_m" in array:
        return np.array(array["elements_m"])
    (columns, rows), step = array["shape"], array.get("spacing_wavelengths", 0.5) * WAVELENGTH
    return step * np.array(
        [
            [0, column - (columns - 1) / 2, (rows - 1) / 2 - row]
            for column in range(columns)
            for row in range(rows)
        ]
    )


def angles_of(direction):
    return np.stack([np.arctan2(direction[..., 1], direction[..., 0]), np.arcsin(direction[..., 2])], -1)


@dataclass
class Drive:
    steps: int = 6
    anchors: list = field(default_factory=lambda: [([30.0, 5.0, 8.0], [-165.0, 12.0, 4.0])])
    anchor_array: dict = field(default_factory=lambda: {"shape": [6, 4]})
    device_array: dict = field(default_factory=lambda: {"shape": [3, 2]})
    subcarriers: int = 64
    spacing: float = 2e6
    mirrors: tuple = WALLS
    heading_deg: float = 10.0

    def __post_init__(self):
        self.time = 0.1 * np.arange(self.steps)
        self.position = np.stack([-10 + 5 * self.time, np.sin(self.time) - 2, 1.5 + 0 * self.time], -1)
        yaw = np.radians(self.heading_deg) + np.arctan(np.cos(self.time) / 5)
        self.rotation = Rotation.from_euler("z", yaw[:, None])
        self.frequencies = (np.arange(self.subcarriers) - self.subcarriers // 2) * self.spacing

    def paths(self, anchor=0):
        """Lengths ``[T, path]``, directions at the anchor and at the device, and gains; the direct path first."""
        place, angles = self.anchors[anchor]
        found = []
        for axis, level, gain in ((None, 0, 1.0), *self.mirrors):
            flip = np.where(np.arange(3) == axis, -1, 1)
            line = self.position * flip + (1 - flip) * level - place
            length = np.linalg.norm(line, axis=-1)
            out = line / length[:, None]
            departure = Rotation.from_euler("ZYX", angles, degrees=True).inv().apply(out)
            gains = gain * WAVELENGTH / (4 * np.pi * length) * np.exp(-2j * np.pi * length / WAVELENGTH)
            found.append((length, departure, self.rotation.inv().apply(-out * flip), gains))
        return [np.stack(part, 1) for part in zip(*found, strict=True)]

    def truth(self, anchor=0):
        """``[T, path, 5]``: the length, and azimuth and elevation at the anchor and at the device."""
        length, departure, arrival, _ = self.paths(anchor)
        return np.concatenate([length[..., None], angles_of(departure), angles_of(arrival)], -1)

    def cfr(self, snr_db=40.0, offsets_m=0.0, seed=0):
        """``[rx, rx_ant, tx, tx_ant, time, subcarrier]``. The SNR is a link's energy over one value's noise."""
        links, offsets = [], np.broadcast_to(offsets_m, (self.steps, len(self.anchors)))
        for anchor in range(len(self.anchors)):
            length, departure, arrival, gains = self.paths(anchor)
            sent, heard = (
                np.exp(2j * np.pi / WAVELENGTH * direction @ elements_of(array).T)
                for direction, array in ((departure, self.anchor_array), (arrival, self.device_array))
            )
            delays = (length + offsets[:, anchor, None]) / LIGHT
            tones = np.exp(-2j * np.pi * delays[..., None] * self.frequencies)
            links.append(np.einsum("tp,tpr,tps,tpf->trsf", gains, heard, sent, tones, optimize=True))
        cfr = np.stack(links, 2)[..., None, :]
        return noisy(cfr, np.sum(np.abs(cfr[0, :, 0]) ** 2) / 10 ** (snr_db / 10), seed)

    def write(self, folder, scenario=(), **arrays):
        """Gives the files of the channel data and of the scenario. The truth is beside them."""
        keys = {
            "radio": {
                "carrier_hz": CARRIER,
                "subcarriers": self.subcarriers,
                "subcarrier_spacing_hz": self.spacing,
            },
            "anchors": [{"position_m": place, "yaw_pitch_roll_deg": turn} for place, turn in self.anchors],
            "anchor_array": self.anchor_array,
            "device_array": self.device_array,
        }
        scenario = dict(scenario)
        keys["radio"] |= scenario.pop("radio", {})
        (folder / "scenario.yaml").write_text(json.dumps(keys | scenario))
        np.savetxt(folder / "truth.tum", np.column_stack([self.time, self.position, self.rotation.as_quat()]))
        np.savez(folder / "channel.npz", **{"time_s": self.time} | arrays)
        return folder / "channel.npz", folder / "scenario.yaml"


def noisy(values, variance, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, np.sqrt(variance / 2), (2, *values.shape))
    return values + real + 1j * imaginary


def from_the_bottom(cfr, drive):
    """The same as ``[snapshot, anchor, device element, anchor element, subcarrier]``, in torch6d's order."""
    device, anchor = (
        np.lexsort(elements_of(array).T[:0:-1]) for array in (drive.device_array, drive.anchor_array)
    )
    return cfr[:, device][:, :, :, anchor, 0].swapaxes(1, 2)
