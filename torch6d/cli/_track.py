"""``torch6d track``."""

import math
from pathlib import Path
from typing import Any

import click

from torch6d.cli import _options as options
from torch6d.cli._terminal import deliver, working

_POSITIVE = options.Finite(1e-9, 1e6)


@click.command()
@click.argument("file", type=options.FILE)
@click.option(
    "--anchors", type=options.FILE, metavar="FILE", help="The anchors' poses; a paths file needs them."
)
@click.option("--panels", type=options.FILE, metavar="FILE", help="The poses of arrays or tags on the body.")
@click.option(
    "--initial-pose",
    type=options.Finite(-1e12, 1e12),
    nargs=6,
    metavar="X Y Z YAW PITCH ROLL",
    help="At the first epoch, in metres and degrees.  [default: from a snapshot]",
)
@click.option(
    "--initial-std",
    type=_POSITIVE,
    nargs=2,
    metavar="M RAD",
    default=(0.5, 0.1),
    help="How good the initial pose is.",
)
@click.option(
    "--range-std",
    "--position-std",
    type=_POSITIVE,
    metavar="M",
    help="Noise of ranges, or of a pose file's positions.",
)
@click.option(
    "--angle-std-deg",
    "--rotation-std-deg",
    type=_POSITIVE,
    metavar="D",
    help="Noise of angles, or of a pose file's rotations.",
)
@click.option(
    "--acceleration-std", type=_POSITIVE, metavar="A", help="How far the velocity wanders in a second (m/s)."
)
@click.option(
    "--turn-std", type=_POSITIVE, metavar="W", help="How far the turn rate wanders in a second (rad/s)."
)
@click.option("--planar", is_flag=True, help="Height, pitch and roll stay as at the start.")
@click.option("--clock-bias", is_flag=True, help="Estimate an offset and a drift that all ranges share.")
@click.option(
    "--gate",
    type=options.Finite(0, 1, min_open=True, max_open=True),
    default=0.9999,
    help="The share of direct paths that pass.",
)
@click.option(
    "--loss",
    type=click.Choice(["none", "huber", "cauchy"]),
    default="cauchy",
    help="How large errors are discounted.",
)
@click.option(
    "--reflections",
    type=click.Choice(["auto", "use", "ignore"]),
    default="auto",
    help="Track on reflections too. auto does so for short files with long gaps, or with one slow anchor.",
)
@click.option("--smooth", is_flag=True, help="Also use later measurements for each pose.")
@click.option(
    "--truth", type=options.FILE, metavar="FILE", help="A trajectory to compare with, matched by time."
)
@options.checkpoint_option
@options.trajectory_options
@options.device_option
@options.out_option("track")
def track(
    file: Path,
    anchors: Path | None,
    panels: Path | None,
    initial_pose: tuple[float, ...] | None,
    angle_std_deg: float | None,
    truth: Path | None,
    checkpoint: Path | None,
    times: Path | None,
    quaternion_order: str | None,
    time_unit: str | None,
    out: Path,
    **settings: Any,
) -> None:
    """Track a CSV of paths, or a noisy TUM, EuRoC or KITTI file.

    Noise that no option gives is chosen from the file by likelihood, and printed.
    """
    from torch6d import io, lie
    from torch6d.cli._processes import usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.io._paths import looks_like_paths
    from torch6d.recordings._options import Options
    from torch6d.recordings._paths import track_paths
    from torch6d.recordings._poses import track_poses
    from torch6d.recordings._truth import match_truth
    from torch6d.report._track_report import result_files, track_report

    usable_device(settings["device"])

    def read_poses(path: Path) -> io.Trajectory:
        return io.read_trajectory(path, times=times, quaternion_order=quaternion_order, time_unit=time_unit)

    data: io.Recording | io.Trajectory
    if anchors:
        data = io.read_paths(
            file, io.read_anchors(anchors), io.read_panels(panels) if panels else None, time_unit=time_unit
        )
    elif panels or settings["clock_bias"] or looks_like_paths(file):
        raise click.UsageError(
            "a paths file needs --anchors FILE, and --panels and --clock-bias need a paths file"
        )
    elif settings["reflections"] == "use":
        raise click.UsageError("--reflections use needs a paths file")
    else:
        data = read_poses(file)
    reference = read_poses(truth) if truth else None
    match = match_truth(data.time_ns, reference) if reference else None
    if initial_pose:
        pose = lie.pose_from_euler(initial_pose[:3], [math.radians(angle) for angle in initial_pose[3:]])
        settings["initial_pose"] = lie.from_pypose(pose)
    chosen = Options(angle_std=angle_std_deg and math.radians(angle_std_deg), **settings)
    notes = [*data.notes, *(reference.notes if reference else ())]
    if checkpoint:
        from torch6d.learning import load_checkpoint

        chosen = chosen.with_learned(
            load_checkpoint(checkpoint).to(chosen.device), "channel" if anchors else "pose", notes
        )

    prepare_folder(out)
    with working("Choosing the noise and tracking"):
        result = track_paths(data, chosen) if isinstance(data, io.Recording) else track_poses(data, chosen)
    result.notes[:0] = notes
    places = lie.from_pypose(data.anchors.pose) if isinstance(data, io.Recording) else None
    deliver(
        track_report(result, {"File": str(file)}, places, match, chosen.planar), out, result_files(result)
    )
