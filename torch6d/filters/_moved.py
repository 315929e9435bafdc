"""A pickle names each class by its module, so the modules that release 0.1 had must still be found."""

import sys

from torch6d.filters import _motion, _sensors, _tracker
from torch6d.filters._motion import _noise

_HOMES = {
    **dict.fromkeys(
        ["_calibration", "_channel_update", "_direct_update", "_euler", "_pose_updates", "_reacquire"],
        _sensors,
    ),
    **{"_extra_states": _motion, "_noise": _noise, "_backend": _tracker},
}
sys.modules.update({f"torch6d.filters.{name}": home for name, home in _HOMES.items()})
