"""Channel data with its scenario file, as ``track_file`` is given them."""

import math
from dataclasses import replace
from typing import Any

from torch6d import io
from torch6d.io._yaml import read_yaml
from torch6d.recordings._input._channel import FoundPaths, search_channel
from torch6d.recordings._settings import Files, Settings
from torch6d.recordings._tuning import TUNING
from torch6d.simulation import load_scenario


def _arrays(stated: dict[str, Any]) -> list[dict[str, Any]]:
    """Each anchor's, and last the device's; empty where the scenario gives none."""
    anchors = [anchor.get("array") or stated.get("anchor_array") for anchor in stated["anchors"]]
    return [array or {} for array in (*anchors, stated.get("device_array"))]


def _defaults(stated: dict[str, Any], channel: io.ChannelRecording) -> list[str]:
    """What the scenario leaves to the paper's experiment, of the things that a track depends on."""
    scene, radio, arrays = channel.scene, stated.get("radio", {}), _arrays(stated)
    has_metres = any(array.get("elements_m") for array in arrays)
    is_grid = bool((channel.frequencies_hz.diff() == scene.subcarrier_spacing_hz).all())
    defaults = {
        f"carrier_hz: {scene.carrier_hz:g}": has_metres and "carrier_hz" not in radio,
        f"subcarrier_spacing_hz: {scene.subcarrier_spacing_hz:g}": is_grid
        and "subcarrier_spacing_hz" not in radio,
        "an anchor_array of 8×8": not all(arrays[:-1]),
        "a device_array of 4×4": not arrays[-1],
        "an anchor that faces +x": any("yaw_pitch_roll_deg" not in each for each in stated["anchors"]),
    }
    return [words for words, is_assumed in defaults.items() if is_assumed]


class ChannelJob:
    """Reads and checks at once, and leaves the search, which takes long, until the other files are checked too."""

    def __init__(self, files: Files) -> None:
        assert files.scenario
        if files.anchors or files.tag:
            raise ValueError(
                "with --scenario the file holds one device's channel data; leave out --anchors and --tag"
            )
        scenario, (stated, _) = load_scenario(files.scenario), read_yaml(files.scenario)
        if not stated.get("anchors"):
            raise io.FileError(files.scenario, "must list the anchors that the channel data is of")
        self._panels = io.read_panels(files.panels) if files.panels else None
        if files.panels and self._panels and len(self._panels.names) > 1:
            raise io.FileError(
                files.panels, "must list one panel, since channel data is of one array on the device"
            )
        self._has_clock = scenario.clock_bias
        listed = [bool(array.get("elements_m")) for array in _arrays(stated)]
        self.recording = io.read_channel(files.file, scenario.scene, _listed=listed)
        if assumed := _defaults(stated, self.recording):
            note = f"{files.scenario}: what it leaves out is assumed: {', '.join(assumed)}"
            self.recording = replace(self.recording, notes=(*self.recording.notes, note))

    def search(self, settings: Settings) -> tuple[FoundPaths, Settings]:
        if settings.clock_bias is None and self._has_clock:
            settings = replace(settings, clock_bias=True)
        # No snapshot shows that an anchor is a little misplaced or turned, but other anchors then speak against it.
        are_several, notes = self.recording.scene.anchors > 1, []
        range_std = settings.range_std or are_several * TUNING.site_range_std
        angle_std = math.radians(settings.angle_std_deg or are_several * TUNING.site_angle_std_deg)
        if range_std or angle_std:
            notes.append(
                f"{range_std:.3g} m and {math.degrees(angle_std):.3g}° are added to each path's deviations, for how "
                "well the anchors and arrays are known; --range-std and --angle-std-deg set that."
            )
        found = search_channel(
            self.recording,
            clock_bias=settings.clock_bias,
            range_std=range_std,
            angle_std=angle_std,
            start=None if settings.first_pose is None else settings.first_pose[:3],
        )
        paths = found.recording
        paths = replace(paths, panels=self._panels or paths.panels, notes=(*paths.notes, *notes))
        return found._replace(recording=paths), replace(settings, range_std=None, angle_std_deg=None)
