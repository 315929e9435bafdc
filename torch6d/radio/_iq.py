"""Received samples, and their simulation."""

import math
from typing import ClassVar

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_alike, check_mask, check_real, check_shape, require, require_finite
from torch6d._linalg import full_precision
from torch6d._record import Record
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap
from torch6d.radio._beams import Beams, element_counts, phasor
from torch6d.radio._bounces import Bounce
from torch6d.radio._scene import Scene
from torch6d.radio._signal import checked_links, path_amplitude, path_samples

# What a bounce leaves of the amplitude that free space would give over the same length.
REFLECTION_GAIN = 0.5


class IQMeasurement(Record):
    """Complex samples ``[..., link, transmission, subcarrier]`` in root watts, with the pilots divided out.

    Args:
        beams: those that the samples were taken with, ``[..., link, transmission, element]``.
        valid: ``[..., link]``, false where nothing was recorded. The samples may hold NaN there.
        anchor: ``[..., link]``, each link's index among the scene's anchors; by default 0, 1, 2, …
    """

    _EVENT_DIMS: ClassVar = {"samples": 3, "precoders": 3, "combiners": 3, "valid": 1, "anchor": 1}

    def __init__(
        self, samples: Tensor, beams: Beams, *, valid: Tensor | None = None, anchor: Tensor | None = None
    ) -> None:
        if not isinstance(beams, Beams):
            raise TypeError(f"beams must be a torch6d.Beams, got {type(beams).__name__}")
        check_alike(
            "samples",
            check_shape("samples", samples, (None, beams.precoders.shape[-2], None)),
            "beams",
            beams.precoders,
        )
        links = torch.arange(samples.shape[-3], device=samples.device)
        for name, weights in beams._fields.items():
            if weights.shape[-3] not in (1, len(links)):
                raise ValueError(
                    f"beams.{name} are for {weights.shape[-3]} links, but the samples for {len(links)}"
                )
        self._fields = {"samples": samples, **beams._fields}
        self._fields["valid"] = links >= 0 if valid is None else check_mask("valid", valid, len(links))
        self._fields["anchor"] = (
            links if anchor is None else check_shape("anchor", anchor, (len(links),)).long()
        )
        _ = self.batch_shape

    @property
    def samples(self) -> Tensor:
        return self._fields["samples"]

    @property
    def beams(self) -> Beams:
        return Beams._build({name: self._fields[name] for name in ("precoders", "combiners")})

    @property
    def valid(self) -> Tensor:
        return self._fields["valid"]

    @property
    def anchor(self) -> Tensor:
        return self._fields["anchor"]

    def _whitened(self, scene: Scene) -> Tensor:
        """Samples with unit noise, and zero where masked."""
        return torch.where(self.valid[..., None, None], self.samples, 0) / scene.noise_power**0.5

    def _validate(self, name: str) -> None:
        require_finite(f"{name}.samples", self.samples.detach().sum((-2, -1)), 0, self.valid)
        for field, weights in self.beams._fields.items():
            require_finite(f"{name}.beams.{field}", weights.detach().sum((-2, -1)), 0)


def check_iq(name: str, scene: Scene, measurement: object, *, values: bool) -> None:
    if not isinstance(measurement, IQMeasurement):
        raise TypeError(f"{name} must be a torch6d.IQMeasurement, got {type(measurement).__name__}")
    check_shape(f"{name}.samples", measurement.samples, (scene.subcarriers,))
    for (field, weights), size in zip(measurement.beams._fields.items(), element_counts(scene), strict=True):
        check_shape(f"{name}.beams.{field}", weights, (size,))
    if values:
        measurement._validate(name)
        index = measurement.anchor
        require(
            f"{name}.anchor",
            (index >= 0) & (index < scene.anchors),
            f"is not an index among the {scene.anchors} anchors",
        )
        if len(scene._layouts) > 1 and (index.shape[-1] != scene.anchors or (index.diff() != 1).any()):
            raise ValueError(f"{name} must hold every anchor in order, since their arrays differ")


def bounce(scene: Scene, poses: Tensor, points: Tensor, gain: Tensor | float) -> tuple[Tensor, Tensor]:
    """Parameters and amplitude of the paths to plain poses by way of ``points`` ``[..., anchor, 3]``."""
    anchors = se3.normalize(unwrap(scene.anchor_poses).to(poses))
    path = Bounce.between(se3.normalize(poses)[..., None, :], points, anchors)
    parameters = path.parameters
    return parameters, gain * path_amplitude(scene, path.outward._replace(parameters=parameters))


def complex_noise(scene: Scene, like: Tensor, generator: torch.Generator | None) -> Tensor:
    return scene.noise_power**0.5 * torch.randn(
        like.shape, dtype=like.dtype, device=like.device, generator=generator
    )


@full_precision
def receive(
    scene: Scene,
    pose: pp.LieTensor,
    beams: Beams,
    *,
    scatterers: Tensor | None = None,
    reflection_gain: float = REFLECTION_GAIN,
    direct: Tensor | None = None,
    clock_bias_m: Tensor | float = 0.0,
    noise: bool = True,
    generator: torch.Generator | None = None,
) -> IQMeasurement:
    """Simulate the samples at poses ``[...]``. Every path gets a random phase.

    Args:
        scatterers: ``[..., scatterer, 3]`` (m), points in the world that each add one bounce to every link.
        reflection_gain: what a bounce leaves of the free-space amplitude.
        direct: ``[..., anchor]``, false where the direct path is blocked.
        clock_bias_m: ``[...]``, added to every range.
    """
    path = checked_links(scene, pose, beams)
    amplitude = path_amplitude(scene, path)
    paths = [
        (
            path.parameters,
            amplitude if direct is None else amplitude * check_mask("direct", direct, scene.anchors),
        )
    ]
    if scatterers is not None:
        check_alike("scatterers", check_real("scatterers", scatterers, None, 3), "pose", amplitude)
        require_finite("scatterers", scatterers, 1)
        paths += [
            bounce(scene, unwrap(pose), point[..., None, :], reflection_gain)
            for point in scatterers.unbind(-2)
        ]
    bias = torch.as_tensor(clock_bias_m, dtype=amplitude.dtype, device=amplitude.device)
    require_finite("clock_bias_m", bias, 0)

    def samples_of(parameters: Tensor, amplitude: Tensor) -> Tensor:
        samples = path_samples(
            scene, beams, parameters + torch.nn.functional.pad(bias[..., None, None], (0, 6)), amplitude
        )
        turn = torch.rand(samples.shape[:-2], dtype=bias.dtype, device=bias.device, generator=generator)
        return samples * phasor(2 * math.pi * turn)[..., None, None]

    samples = sum([samples_of(*each) for each in paths[1:]], samples_of(*paths[0]))
    return IQMeasurement(samples + complex_noise(scene, samples, generator) if noise else samples, beams)
