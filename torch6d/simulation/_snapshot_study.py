"""The snapshot estimator's errors against power, to set beside the bounds."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch6d._engine import piece_size
from torch6d._linalg import eye
from torch6d.estimation import SnapshotEstimator
from torch6d.io import Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.radio import Bound, pose_information
from torch6d.simulation._bound_study import POWERS_DBM
from torch6d.simulation._channel_source import draw_channels
from torch6d.simulation._iq_source import channel_estimator, draw_samples
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import draw_motion
from torch6d.simulation._scenario import Impairments, Scenario

# A snapshot is a gross error beyond this many bounds, and an estimator has left the bound beyond this RMSE.
GROSS_FACTOR, THRESHOLD_FACTOR = 10.0, 1.5
_SAMPLES_AT_ONCE, _SAMPLE_BYTES = 4_000_000, 100


def _trials(scenario: Scenario, source: str, streams: Streams) -> Tensor:
    """``[trial, 4]``: position, geodesic and Frobenius error, and whether it is gross."""
    motion = draw_motion(scenario, streams)
    truth, scene = motion.truth[0], scenario._scene_at(motion.truth[0])
    if source == "channel":
        measured, ideal = (each[:, 0] for each in draw_channels(scenario, motion, streams))
    else:
        samples, ideal = draw_samples(
            scenario,
            scene,
            truth,
            streams.beams(scene, 1)[:, 0],
            streams,
            motion.clock[:, 0],
            motion.heard[:, 0],
        )
        measured = channel_estimator(scenario, false_alarm=1.0)(samples)
    estimator = SnapshotEstimator(scenario.scene.anchor_poses, clock_bias=scenario.has_clock, loss="none")
    error = se3.between(estimator.to(streams.device)(measured).nearer_to(wrap(truth))._pose, truth)
    position, angle = error[:, :3].norm(dim=-1), so3.log(error[:, 3:]).norm(dim=-1)
    frobenius = (so3.matrix(error[:, 3:]) - eye(3, error)).norm(dim=(-2, -1))
    bound = Bound(
        pose_information(
            wrap(truth), scene.anchor_poses, ideal.information[..., 0, :, :], clock_bias=scenario.has_clock
        )
    )
    gross = (position > GROSS_FACTOR * bound.peb) | (angle > GROSS_FACTOR * bound.rmeb)
    return torch.stack([position, angle, frobenius, gross], -1).cpu()


def errors_at_start(scenario: Scenario, source: str, streams: Streams) -> dict[str, float]:
    """RMSEs over all trials, the share of gross errors, and the RMSEs of the fine rest."""
    at_rest = Trajectory(scenario.route.time_ns[:2], scenario.route.pose[[0, 0]])
    scenario = scenario.replace(
        route=at_rest, impairments=Impairments(), beams="random", noise_scale=1.0, factory=None
    )
    samples = scenario._links * scenario.scene.transmissions * scenario.scene.subcarriers
    at_once = piece_size(streams.device, _SAMPLES_AT_ONCE // samples, _SAMPLE_BYTES * samples)
    groups = (streams.runs[i : i + at_once] for i in range(0, len(streams), at_once))
    trials = torch.cat(
        [_trials(scenario, source, Streams(streams.seed, runs, streams.device)) for runs in groups]
    )
    fine = trials[trials[:, 3] == 0, :2].square().mean(0).sqrt()
    values = torch.cat([trials[:, :3].square().mean(0).sqrt(), trials[:, 3:].mean(0), fine]).tolist()
    names = (
        "position_rmse_m",
        "rotation_rmse_rad",
        "frobenius_rmse",
        "gross_share",
        "fine_position_rmse_m",
        "fine_rotation_rmse_rad",
    )
    return dict(zip(names, values, strict=True))


def errors_against_power(
    scenario: Scenario, source: str, streams: Streams, progress: Callable[[], None]
) -> dict[str, list[float]]:
    rows = []
    for power in POWERS_DBM:
        rows.append(errors_at_start(scenario.at_power(power), source, streams))
        progress()
    return {name: [row[name] for row in rows] for name in rows[0]}


def threshold_dbm(errors: dict[str, list[float]], bounds: dict[str, Tensor]) -> float | None:
    """The lowest power from which both RMSEs stay near their bounds."""
    ratios = torch.tensor([errors["position_rmse_m"], errors["rotation_rmse_rad"]]) / torch.stack(
        [bounds["peb_m"][:, 0], bounds["rmeb_rad"][:, 0]]
    )
    near = int(((ratios > 0) & (ratios < THRESHOLD_FACTOR)).all(0).flip(0).cumprod(0).sum())
    return POWERS_DBM[-near] if near else None
