"""Simulated inputs for a tracker of your own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_choice, check_count
from torch6d.filters import Belief
from torch6d.lie._boundary import unwrap, wrap
from torch6d.simulation._channel_source import draw_channels
from torch6d.simulation._pose_source import draw_poses
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import draw_motion
from torch6d.simulation._scenario import Scenario


@dataclass(frozen=True, eq=False)
class Simulation:
    """For ``tracker(prior, measurements, increments, dt=dt)``, with the ``truth``; all ``[run, T]``.

    ``dt`` is ``[T]``. For channel measurements, ``direct`` ``[run, T, link]`` is part of the truth: whether a link's
    path is the direct one. Indexing picks runs.
    """

    truth: pp.LieTensor
    prior: Belief
    measurements: Any
    increments: pp.LieTensor | None
    dt: Tensor
    direct: Tensor | None = None

    def _with(self, change: Callable[[Any], Any], dt: Tensor) -> "Simulation":
        increments = None if self.increments is None else wrap(change(unwrap(self.increments)))
        truth, direct = (
            wrap(change(unwrap(self.truth))),
            None if self.direct is None else change(self.direct).bool(),
        )
        return Simulation(truth, change(self.prior), change(self.measurements), increments, dt, direct)

    def to(self, *args: Any, **kwargs: Any) -> "Simulation":
        """As ``Tensor.to``, for a device or a dtype."""
        return self._with(lambda part: part.to(*args, **kwargs), self.dt.to(*args, **kwargs))

    def __len__(self) -> int:
        return len(self.prior)

    def __getitem__(self, runs: Any) -> "Simulation":
        if isinstance(runs, tuple):
            raise IndexError(
                "a Simulation is indexed by runs alone, since its prior belongs to the first step"
            )
        return self._with(lambda part: part[runs], self.dt)


def simulate(
    scenario: Scenario,
    runs: int | Sequence[int] = 100,
    *,
    source: str = "pose",
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Simulation:
    """Noisy odometry, and measurements drawn at the bound under new random beams at every step.

    Args:
        runs: how many, or their numbers. A run depends on the seed and its number alone.
        source: ``"pose"`` for a ``PoseMeasurement``, ``"channel"`` for a ``ChannelMeasurement``.
        device: where to compute and keep them; by default the scene's. A seed gives the same runs on any.
    """
    check_choice("source", source, ("pose", "channel"))
    numbers = runs if isinstance(runs, Sequence) else range(check_count("runs", runs))
    check_count("the number of runs", len(numbers))
    place = scenario.scene.device_elements.device if device is None else device
    streams = Streams(check_count("seed", seed, least=0), numbers, place)
    motion = draw_motion(scenario, streams, links=source != "pose")
    measurements: Any
    if source == "pose":
        measurements, direct = draw_poses(scenario, motion, streams)[0], None
    else:
        measurements, ideal = draw_channels(scenario, motion, streams)
        direct = ideal.valid[..., 0]
    truth = wrap(motion.truth.expand(len(streams), -1, -1).clone(memory_format=torch.contiguous_format))
    return Simulation(truth, motion.prior, measurements, motion.increments, motion.dt, direct)
