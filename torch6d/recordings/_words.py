"""The chosen model, in words."""

from torch import Tensor

from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options
from torch6d.recordings._settings import is_on

_MOTIONS = {
    "body": "steady velocity in the body frame",
    "world": "steady velocity in the world frame",
    "imu": "from the IMU",
    "odometry": "from odometry",
}


def _clock(row: Tensor) -> str:
    if settings.has_free_clock(row):
        return "new at each epoch"
    return (
        "drifting"
        if settings.has_drift(row)
        else "constant offset"
        if is_on(row, settings.FIRST_CLOCK)
        else "none"
    )


def model_in_words(
    row: Tensor, options: Options, *, of_paths: bool = True, has_ranges: bool = True
) -> dict[str, str]:
    choices = {
        "motion": (_MOTIONS[settings.motion_of(row)], options.motion),
        "height and tilt": (
            "level" if is_on(row, settings.LEVEL) else "free",
            options.planar if of_paths else True,
        ),
    }
    if of_paths and has_ranges:
        choices["clock"] = _clock(row), options.clock_bias
        choices["range scale"] = (
            "estimated" if is_on(row, settings.RANGE_SCALE) else "none",
            options.range_scale,
        )
    if of_paths:
        kinds = [
            name
            for name, group in (("ranges", settings.RANGE_BIAS), ("angles", settings.ANGLE_BIAS))
            if is_on(row, group)
        ]
        choices["link biases"] = (
            f"estimated for {' and '.join(kinds)}" if kinds else "none",
            options.link_biases,
        )
    return {name: words + " (chosen)" * (given is None) for name, (words, given) in choices.items()}
