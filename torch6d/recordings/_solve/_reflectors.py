"""Where the paths that bounced once did so."""

from torch import Tensor

from torch6d.filters import Track
from torch6d.filters._belief import pose_of, state_means
from torch6d.filters._reflections._wavefronts import bounce_distance, new_wavefront
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio import direction_from_angles
from torch6d.recordings._input._columns import ends_of
from torch6d.recordings._model._residuals import link_offsets, shared_offsets
from torch6d.recordings._tuning import TUNING


def reflectors_of(recording: Recording, track: Track) -> Tensor:
    """``[n, 3]``, from each such path's length and arrival."""
    states = state_means(track)
    anchors, panels = ends_of(recording)
    offsets = shared_offsets(link_offsets(recording, states), states)
    epoch, link, candidate = track.diagnostics.single_bounce.nonzero().mT
    values = recording.values[epoch, link, candidate] - offsets[epoch, link]
    receiver = se3.compose(pose_of(track)[:, None], panels)[epoch, link]
    arrival = so3.rotate(receiver[:, 3:], direction_from_angles(values[:, 3], values[:, 4].nan_to_num()))
    length, back = values[:, 0], anchors[epoch, link, :3] - receiver[:, :3]
    arrival = direction_from_angles(
        *new_wavefront(length, arrival, values[:, 4].isfinite(), back)[0][:, 1:3].mT
    )
    points = receiver[:, :3] + bounce_distance(length, arrival, back)[:, None] * arrival
    return points[(length > back.norm(dim=-1) + TUNING.least_detour) & points.isfinite().all(-1)]
