"""The result files of ``torch6d track``."""

import torch

from torch6d.io import NamedPoses, Trajectory, format_tum
from torch6d.io._formatting import format_paths, format_poses
from torch6d.io._times import format_seconds
from torch6d.recordings import DeviceTrack, TrackedFile
from torch6d.recordings._file import paths_found_in

_AXES = "tx", "ty", "tz", "rx", "ry", "rz"


def _wgs84_text(result: DeviceTrack, anchors: NamedPoses) -> str:
    places = zip(result.time_ns.tolist(), anchors.to_wgs84(result.track.position).tolist(), strict=True)
    lines = [
        f"{format_seconds(stamp)},{lat:.10f},{lon:.10f},{height:.4f}" for stamp, (lat, lon, height) in places
    ]
    return "\n".join(["time_s,latitude_deg,longitude_deg,height_m", *lines, ""])


def path_files(tracked: TrackedFile) -> dict[str, str]:
    """What was found in channel data, as the tables that ``track`` takes."""
    if (found := paths_found_in(tracked)) is None:
        return {}
    return {
        "paths.csv": format_paths(found.recording, found.gains_db),
        "anchors.csv": format_poses("anchor", found.recording.anchors),
    }


def result_files(result: DeviceTrack, anchors: NamedPoses | None) -> dict[str, str]:
    track = result.track
    rows, columns = torch.triu_indices(6, 6).tolist()
    lines = [",".join(["time_s", *[f"{_AXES[i]}_{_AXES[j]}" for i, j in zip(rows, columns, strict=True)]])]
    for stamp, values in zip(
        result.time_ns.tolist(), track.covariance[:, rows, columns].tolist(), strict=True
    ):
        lines.append(",".join([format_seconds(stamp), *map(repr, values)]))
    return {
        "track.tum": format_tum(Trajectory(result.time_ns, track.pose)),
        "covariances.csv": "\n".join([*lines, ""]),
        **(
            {"track_wgs84.csv": _wgs84_text(result, anchors)}
            if anchors and anchors.origin is not None
            else {}
        ),
    }
