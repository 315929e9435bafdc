"""Drive through Sionna RT's street canyon past one base station, and save what ``torch6d track`` needs.

    python -m examples.sionna_street street
    torch6d track street/channel.npz --scenario street/scenario.yaml --truth street/truth.tum

It needs the ``sionna`` extra. On a CPU, DRJIT_LIBLLVM_PATH may have to name LLVM 19's library.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pypose as pp
import torch
from sionna import rt

import torch6d as t6

CARRIER_HZ, STEP_S = 28e9, 0.1
POWER_DBM, NOISE_DBM_HZ = 0.0, -164.0  # of one element; and with a noise figure of 10 dB


class Street(NamedTuple):
    route: str = "weave"
    steps: int = 100
    anchor_array: tuple[int, int] = (8, 8)  # columns and rows
    device_array: tuple[int, int] = (4, 4)
    subcarriers: int = 256
    bandwidth_mhz: float = 400.0
    timing: str = "true"  # or "normalised", as Sionna's default is, or "random" in each snapshot
    gaps: bool = False  # whether guard bands, the centre and every other subcarrier are missing


# The base station's position, and its yaw, pitch and roll in degrees.
STATIONS = {
    "weave": ([45.0, 7.0, 10.0], [-170.0, 10.0, 0.0]),
    "leave": ([-45.0, -6.0, 8.0], [10.0, 8.0, 0.0]),
    "turn": ([20.0, 7.5, 6.0], [-150.0, 12.0, 3.0]),
}


def route_of(street: Street) -> pp.LieTensor:
    """Weaving towards the base station, driving away from it, or a U-turn before it."""
    share = torch.linspace(0, 1, street.steps, dtype=torch.float64)
    x, y = {
        "weave": (-35 + 60 * share, 2 * (5 * share).sin()),
        "leave": (-30 + 70 * share, -2 + 5 * (8 * share - 4).sigmoid()),
        "turn": (-25 + 25 * (torch.pi * share).sin(), -5 * (torch.pi * share).cos()),
    }[street.route]
    yaw = torch.atan2(*(torch.gradient(part, edge_order=2)[0] for part in (y, x)))
    return t6.lie.pose_from_euler(torch.stack([x, y, 1.5 + 0 * x], -1), torch.stack([yaw, 0 * x, 0 * x], -1))


def canyon(carrier_hz: float, anchor_array: Any, device_array: Any) -> Any:
    world = rt.load_scene(rt.scene.simple_street_canyon)
    world.frequency, world.tx_array, world.rx_array = carrier_hz, anchor_array, device_array
    return world


def solve(world: Any, anchors: pp.LieTensor, devices: pp.LieTensor) -> Any:
    """Sionna's paths, with a receiver at each of the device's poses."""
    for name in [*world.transmitters, *world.receivers]:
        world.remove(name)
    for kind, poses in ((rt.Transmitter, anchors), (rt.Receiver, devices)):
        for index, pose in enumerate(poses):
            place = {
                "position": pose.translation().tolist(),
                "orientation": t6.lie.euler_angles(pose).tolist(),
            }
            world.add(kind(f"{kind.__name__}{index}", **place))
    return rt.PathSolver()(world, max_depth=3, samples_per_src=100_000)


def array(columns: int, rows: int, pattern: str = "iso") -> Any:
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern=pattern, polarization="V")


def trace(anchors: pp.LieTensor, devices: pp.LieTensor, carrier_hz: float) -> t6.io.TracedPaths:
    """The paths themselves, for a study that needs no responses."""
    world = canyon(carrier_hz, array(1, 1), array(1, 1))
    return t6.io.from_sionna(solve(world, anchors, devices), anchors, devices)


def received(
    cfr: np.ndarray, frequencies: np.ndarray, street: Street, rng: np.random.Generator
) -> np.ndarray:
    """What a receiver makes of the responses, when the elements send in turn."""
    noise_dbm = NOISE_DBM_HZ + 10 * np.log10(street.bandwidth_mhz * 1e6)
    std = 10 ** ((noise_dbm - POWER_DBM) / 20) / np.sqrt(2)
    cfr = cfr + std * (rng.standard_normal(cfr.shape) + 1j * rng.standard_normal(cfr.shape))
    if street.timing == "random":
        offset_s, turns, gain_db = rng.uniform(-1, 1, (3, len(cfr), 1, 1, 1, 1, 1))
        cfr *= 10 ** (gain_db / 2) * np.exp(2j * np.pi * (turns - frequencies * 100e-9 * offset_s))
    if street.gaps:
        index = np.arange(street.subcarriers) - street.subcarriers // 2
        cfr[..., (index % 2 == 1) | (index == 0) | (abs(index) > 0.45 * street.subcarriers)] = np.nan
    return cfr.astype(np.complex64)


def write_street(folder: Path, street: Street) -> None:
    """Write ``channel.npz``, ``scenario.yaml`` and ``truth.tum``."""
    position, angles = STATIONS[street.route]
    anchors = t6.lie.pose_from_euler([position], [np.radians(angles).tolist()])
    truth, time_s = route_of(street), STEP_S * np.arange(street.steps)
    spacing_hz, rng = street.bandwidth_mhz * 1e6 / street.subcarriers, np.random.default_rng(0)
    frequencies = rt.subcarrier_frequencies(street.subcarriers, spacing_hz)
    world = canyon(CARRIER_HZ, array(*street.anchor_array, "tr38901"), array(*street.device_array))
    parts = []
    for start in range(0, street.steps, 10):  # all at once would take gigabytes
        paths = solve(world, anchors, truth[start : start + 10])
        cfr = paths.cfr(frequencies, normalize_delays=street.timing == "normalised", out_type="numpy")
        parts.append(received(cfr, frequencies.numpy(), street, rng))

    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "channel.npz", cfr=np.concatenate(parts), time_s=time_s)
    (folder / "scenario.yaml").write_text(f"""\
radio:
  carrier_hz: {CARRIER_HZ}
  subcarriers: {street.subcarriers}
  subcarrier_spacing_hz: {spacing_hz}
  anchor_pattern: sector
anchors:
  - {{position_m: {position}, yaw_pitch_roll_deg: {angles}}}
anchor_array: {{shape: {list(street.anchor_array)}}}
device_array: {{shape: {list(street.device_array)}}}
""")
    time_ns = torch.from_numpy(time_s * 1e9).round().long()
    (folder / "truth.tum").write_text(t6.io.format_tum(t6.io.Trajectory(time_ns, truth)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--route", choices=list(STATIONS))
    parser.add_argument("--steps", type=int)
    parser.add_argument("--anchor-array", type=int, nargs=2, metavar=("COLUMNS", "ROWS"))
    parser.add_argument("--device-array", type=int, nargs=2, metavar=("COLUMNS", "ROWS"))
    parser.add_argument("--subcarriers", type=int)
    parser.add_argument("--bandwidth-mhz", type=float)
    parser.add_argument("--timing", choices=["true", "normalised", "random"])
    parser.add_argument("--gaps", action="store_true", help="leave out guard bands, the centre and a comb")
    parser.set_defaults(**Street()._asdict())
    given = vars(parser.parse_args())
    write_street(given.pop("folder"), Street(**given))


if __name__ == "__main__":
    main()
