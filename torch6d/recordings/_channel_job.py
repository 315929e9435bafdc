"""Channel data with its scenario file, as ``track_file`` is given them."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from torch6d import io
from torch6d.io._yaml import read_yaml
from torch6d.recordings._channel import FoundPaths, search_channel
from torch6d.recordings._options import Options
from torch6d.simulation import load_scenario


def _defaults(stated: dict[str, Any], channel: io.ChannelRecording) -> list[str]:
    """What the scenario leaves to the paper's experiment, of the things that a track depends on."""
    scene, radio = channel.scene, stated.get("radio", {})
    arrays = [anchor.get("array") or stated.get("anchor_array") for anchor in stated["anchors"]]
    has_metres = any("elements_m" in (array or {}) for array in (*arrays, stated.get("device_array")))
    is_grid = bool((channel.frequencies_hz.diff() == scene.subcarrier_spacing_hz).all())
    defaults = {
        f"carrier_hz: {scene.carrier_hz:g}": has_metres and "carrier_hz" not in radio,
        f"subcarrier_spacing_hz: {scene.subcarrier_spacing_hz:g}": is_grid
        and "subcarrier_spacing_hz" not in radio,
        "an anchor_array of 8×8": not all(arrays),
        "a device_array of 4×4": "device_array" not in stated,
    }
    return [words for words, is_assumed in defaults.items() if is_assumed]


def _listed(stated: dict[str, Any]) -> list[bool]:
    """Whether each anchor's elements, and last the device's, are listed one by one."""
    arrays = [anchor.get("array") or stated.get("anchor_array") for anchor in stated["anchors"]]
    return [bool((array or {}).get("elements_m")) for array in (*arrays, stated.get("device_array"))]


class ChannelJob:
    """Reads and checks at once, and leaves the search, which takes long, until the other files are checked too."""

    def __init__(self, given: SimpleNamespace) -> None:
        if given.anchors or given.tag:
            raise ValueError(
                "with --scenario the file holds one device's channel data; leave out --anchors and --tag"
            )
        scenario, (stated, _) = load_scenario(given.scenario), read_yaml(given.scenario)
        if not stated.get("anchors"):
            raise io.FileError(given.scenario, "must list the anchors that the channel data is of")
        self._panels = io.read_panels(given.panels) if given.panels else None
        if self._panels and len(self._panels.names) > 1:
            raise io.FileError(
                given.panels, "must list one panel, since channel data is of one array on the device"
            )
        self._has_clock, self._stated = scenario.clock_bias, stated
        self.recording = io.read_channel(given.file, scenario.scene, _listed=_listed(stated))
        if assumed := _defaults(stated, self.recording):
            note = f"{given.scenario}: what it leaves out is assumed: {', '.join(assumed)}"
            self.recording = replace(self.recording, notes=(*self.recording.notes, note))

    def search(self, options: Options) -> tuple[FoundPaths, Options]:
        if options.clock_bias is None and self._has_clock:
            options = replace(options, clock_bias=True)
        start = options.initial_pose
        found = search_channel(
            self.recording,
            clock_bias=options.clock_bias,
            range_std=options.range_std or 0.0,
            angle_std=options.angle_std or 0.0,
            start=None if start is None else start[:3],
        )
        paths = found.recording
        has_yaw = any("yaw_pitch_roll_deg" in anchor for anchor in self._stated["anchors"])
        paths = replace(
            paths, anchors=replace(paths.anchors, has_yaw=has_yaw), panels=self._panels or paths.panels
        )
        return found._replace(recording=paths), replace(options, range_std=None, angle_std=None)
