"""Judges a track of paths without the truth."""

import math
from collections.abc import Iterator

import torch

from torch6d._linalg import diagonal, sandwich
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings._diagnostics._allowances import allowances
from torch6d.recordings._diagnostics._observed import Observed
from torch6d.recordings._input._columns import ANGLES, ELEVATIONS, RANGES
from torch6d.recordings._model._device import Device
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._result import fit_of
from torch6d.recordings._solve._reflections import has_no_distance
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding


def _amount(kind: int, value: float) -> str:
    return f"{math.degrees(value):.3g}°" if kind else f"{value:.2g} m"


def _acceptance(seen: Observed) -> Iterator[Finding]:
    heard, against, many = seen.heard, seen.against, seen.device.summary.has_candidates
    used = float(seen.residuals.used.sum() / heard.sum())
    share = float(against.sum() / heard.sum())
    # Reflections follow one another whatever the conventions, so only direct paths can vouch for those.
    if used < TUNING.few_links[0] or share > (TUNING.few_links[0] if many else TUNING.against[0]):
        message = (
            f"Only {used:.0%} of the links have a path that fits the track; {share:.0%} speak against it."
        )
        is_bad = share > TUNING.against[1] or used < TUNING.few_links[1]
        yield Finding("few-links", message, "bad" if is_bad else "doubtful")
        return
    counts, bad = seen.by_anchor(heard), seen.by_anchor(against)
    rest = (bad.sum() - bad) / (counts.sum() - counts).clamp(min=1)
    for anchor in ((counts >= TUNING.fewest) & (bad > counts * (0.4 + rest))).nonzero()[:, 0].tolist():
        name = seen.device.recording.anchors.names[anchor]
        message = (
            f"Of anchor {name}'s links {bad[anchor] / counts[anchor]:.0%} do not fit the track, and of the "
            f"others' {rest[anchor]:.0%}. It may be blocked or misplaced."
        )
        yield Finding("anchor-rejected", message, "doubtful", name)
    # A stretch in which nearly all links speak against the track is no run of outliers.
    epoch, flags = heard.nonzero()[:, 0], against[heard].double()
    width = max(TUNING.fewest, 3 * seen.device.summary.links, len(flags) // 100)
    if len(flags) >= width and (means := flags.unfold(0, width, 1).mean(-1)).max() > TUNING.lost:
        time = seen.device.recording.dt.cumsum(0)[epoch[means.argmax()]]
        message = f"The track seems lost {time:.1f} s after the start: nearly all links speak against it."
        yield Finding("lost", message, "doubtful")


def _errors(seen: Observed) -> Iterator[Finding]:
    summary, residuals = seen.device.summary, seen.residuals
    for kind, (name, columns, scatter) in enumerate(
        (("range", RANGES, summary.ranges), ("angle", ANGLES, summary.angles))
    ):
        # Radios do have range offsets of metres, but a large bias of an angle is a mistake.
        values = (residuals.values if kind else seen.left)[..., columns].where(
            residuals.used[..., None], torch.nan
        )
        if values.isnan().all():
            continue
        correlated, limit = seen.correlated[kind], summary.healthy_errors[kind]
        size = max(float(values.abs().nanmedian()) / 0.6745, correlated.std)
        if size > limit or (kind and size > TUNING.wildest_angle_std):
            message = (
                f"The {name}s miss the track by about {_amount(kind, size)}, and scatter by "
                f"{_amount(kind, scatter.white)} from "
                "one epoch to the next. That is not plausible as noise: check the anchors, the units and "
                "the conventions."
            )
            yield Finding("implausible-noise", message, "bad" if size > 3 * limit else "doubtful")
            continue
        if correlated.std:
            message = (
                f"The {name}s' residuals are not white: they correlate {correlated.correlation:.2f} from one "
                "epoch to the next. The "
                f"covariances allow for errors of {_amount(kind, correlated.std)} that last "
                f"{correlated.time:.2g} s, and for biases as large."
            )
            yield Finding("lasting-errors", message)
        for anchor in residuals.anchor[residuals.used].unique().tolist():
            own = values[(residuals.anchor == anchor) & values.isfinite().any(-1)]
            if (
                len(own) >= TUNING.fewest
                and (bias := float(own.nanmedian(0).values.nan_to_num().abs().max())) > limit
            ):
                label = seen.device.recording.anchors.names[anchor]
                message = (
                    f"Anchor {label}'s {name}s disagree with the others' by {_amount(kind, bias)} throughout."
                )
                yield Finding("anchor-bias", message, "doubtful", label)


def noise_findings(device: Device, model: Hyperparameters, track: Track) -> Iterator[Finding]:
    """For a file of any kind."""
    if (nis := fit_of(track)["nis"]) > 2:
        message = (
            f"The measurements scatter {math.sqrt(nis):.1f} times as much as their standard deviations say, "
            "so the covariances are too small."
        )
        yield Finding("understated-noise", message, "doubtful")
    gyro, accel, odometry = TUNING.wildest_streams
    are_wild = {"imu": model.gyro > gyro or model.accel > accel}
    are_wild["odometry"] = max(model.odometry_way, model.odometry_turn) > odometry
    for name in filter(are_wild.get, device.streams):
        message = f"--{name} disagrees with the track beyond any noise. Check its axes, units and clock."
        yield Finding("stream-disagrees", message, "doubtful")


def solver_findings(model: Hyperparameters, lag_stds: dict[str, float], converged: bool) -> Iterator[Finding]:
    for name, std in lag_stds.items():
        if abs(lag := getattr(model, f"{name}_lag")) > max(TUNING.notable_lag, 3 * std):
            amount = f"{abs(lag):.2f} s too {'late' if lag > 0 else 'early'}"
            message = f"The clock of --{name} has a lag: its stamps are {amount}. That is taken out."
            yield Finding("stream-lag", message)
    if not converged:
        message = "The smoothed track has not converged, so it may not be the most probable one."
        yield Finding("unconverged", message, "doubtful")


def _usual_speed(seen: Observed) -> float:
    """In the later half, each time over ten rounds of all links."""
    position, time = seen.track.position, seen.device.recording.dt.cumsum(0)
    position, time = position[len(time) // 2 :], time[len(time) // 2 :]
    rounds = int(seen.heard.sum()) / seen.device.summary.links
    span = max(10, min(round(20 * len(time) / max(rounds, 1)), len(time) // 2))
    speeds = (position[span:] - position[:-span]).norm(dim=-1) / (time[span:] - time[:-span])
    return float(speeds.median()) if len(speeds) else 0.0


def _conventions(seen: Observed) -> Iterator[Finding]:
    """What shows in the columns themselves, even where nothing else could."""
    recording, summary = seen.device.recording, seen.device.summary
    if summary.has_departures and not recording.anchors.has_yaw:
        is_checked = len(seen.residuals.anchor[seen.heard].unique()) > 1
        message = "The anchors' orientation is not given, so each yaw was taken as 0."
        unchecked = f"{message} With one anchor, nothing can show whether that is right.", "doubtful"
        yield Finding("yaw-assumed", *((message,) if is_checked else unchecked))
    elevations = recording.values[..., ELEVATIONS].flatten(0, 2)
    beyond = (elevations > math.pi / 2 + 2 * summary.angles.white).sum(0) / elevations.isfinite().sum(0)
    if ((beyond > 0.2) | (elevations.nanmedian(0).values > math.radians(70))).any():
        message = (
            "The elevations lie near 90°, as zenith angles do. If they are such, name them zod_deg and "
            "zoa_deg, or give --zenith."
        )
        yield Finding("zenith", message, "doubtful")
    angles = recording.values[..., ANGLES]
    if (
        summary.angles.size
        and angles.nan_to_num().abs().max() < math.radians(6.5)
        and summary.angles.white < math.radians(0.2)
    ):
        message = "No angle is beyond 2π degrees. If they are radians, name the columns _rad."
        yield Finding("angle-unit", message, "doubtful")
    if (speed := _usual_speed(seen)) > TUNING.fastest:
        message = f"The device moves at {speed:.3g} m/s. Check the units of length and of time."
        yield Finding("implausible-speed", message, "doubtful")
    if seen.is_upturned:
        message = (
            "The device seems upside down. If it is not, its azimuths have the other sense: give "
            "--clockwise device."
        )
        yield Finding("upside-down", message, "doubtful")
    places = strip(recording.anchors.pose)[seen.residuals.anchor[seen.heard].unique(), :2]
    if len(places) > 2 and 0 < (places - places[0]).abs().max() < 0.05 and places.abs().max() <= 360:
        message = (
            "The anchors lie within centimetres of each other. If x_m and y_m are degrees, name them "
            "longitude and latitude."
        )
        yield Finding("anchor-unit", message, "bad")


def _observability(seen: Observed) -> Iterator[Finding]:
    device, track, modes = seen.device, seen.track, seen.modes
    to_world, epochs = so3.matrix(pose_of(track)[:, 3:]), device.has_paths.nonzero()[:, 0]
    later = epochs[len(epochs) // 2 :]
    position, rotation = (
        diagonal(sandwich(to_world, track.covariance[:, axes, axes]))[later].median(0).values
        for axes in (slice(3), slice(3, 6))
    )
    horizontal, vertical = float(position[:2].sum().sqrt()), float(position[2].sqrt())
    height = float(track.position[:, 2].median())
    if device.settings.assumes_height:
        message = (
            f"One anchor's angles give a direction and no distance. The device is taken as level at a height of "
            f"{height:.2f} m, which sets the size of the whole track; give --height."
        )
        yield Finding("height-assumed", message, "doubtful")
    elif modes.horizontal:
        message = (
            f"Another track, {modes.horizontal:.2g} m away, fits about as well, and the covariances cover "
            "both. --initial-pose decides."
        )
        yield Finding("ambiguous", message, "doubtful")
    elif has_no_distance(device, seen.model) and not hasattr(track.diagnostics, "reflections"):
        message = (
            "The clock takes up the only anchor's range, so the direct path does not give the distance. "
            "That needs --height, a stream, or reflections."
        )
        yield Finding("position-uncertain", message, "doubtful")
    elif horizontal > 0.25 * float(
        (strip(device.recording.anchors.pose)[seen.residuals.anchor, :3] - track.position[:, None])
        .norm(dim=-1)[seen.heard]
        .median()
    ):
        yield Finding("position-uncertain", f"The position is known only to {horizontal:.2g} m.", "doubtful")
    if (plane := modes.mirror_plane) is not None:
        message = (
            f"The anchors lie near one plane, so a height of {2 * plane - height:.2f} m fits as well as "
            f"{height:.2f} m. The {'lower' if height < plane else 'upper'} height is taken; --height sets it."
        )
        yield Finding("height-mirrored", message)
    elif vertical > max(3 * horizontal, 0.3) and not device.summary.has_elevations:
        message = f"The height is all but unknown. It is taken as {height:.2f} ± {vertical:.2g} m; --height sets it."
        yield Finding("height-unknown", message)
    if rotation.max() > 1:
        what = "The orientation is" if not device.summary.sees_orientation else "Part of the orientation is"
        message = f"{what} unknown: nothing in the file measures it, and the covariances say so."
        yield Finding("orientation-unknown", message)
    if (count := int(device.dof.sum())) < TUNING.fewest_values:
        message = f"The file holds {count} numbers, too few to find the noise or check the fit."
        yield Finding("too-short", message, "doubtful")
    if (seen.redundancy <= 0 or device.summary.links == 1) and not device.settings.fixes:
        message = (
            "No measurement is left over to check the others, so a wrong anchor, unit or convention "
            "would not show."
        )
        is_assumed = seen.model.level and device.settings.planar is None
        yield Finding("unchecked", f"{message} The motion is taken as level." if is_assumed else message)


def findings_of(seen: Observed) -> list[Finding]:
    checks = _acceptance, _errors, allowances, _conventions, _observability
    found = [finding for check in checks for finding in check(seen)]
    return [*found, *noise_findings(seen.device, seen.model, seen.track)]


def fits_poorly(seen: Observed) -> bool:
    """Whether the errors are more than white noise, so that it is worth looking for a mistake."""
    scatters = seen.device.summary.scatters.items()
    is_rough = any(
        own.size and getattr(seen.model, name) > TUNING.rough_scatters * own.white for name, own in scatters
    )
    is_correlated = any(part.std for part in seen.correlated)
    return bool(is_rough or is_correlated or seen.against.sum() > 0.1 * seen.heard.sum())
