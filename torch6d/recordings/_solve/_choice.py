"""Chooses the model for a file of paths, from coarse to fine: its start, its motion, and which offsets it has."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._stamps import round_numbers
from torch6d.recordings._input._columns import is_heard
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import USUAL, Hyperparameters
from torch6d.recordings._solve import _evidence as evidence
from torch6d.recordings._solve._blocked_paths import with_best_density
from torch6d.recordings._solve._coarse import coarse_start
from torch6d.recordings._solve._evidence import Change
from torch6d.recordings._solve._fit import (
    Fit,
    as_filters_need,
    coarse_fit,
    fit_model,
    motion_levels,
    with_best_motion,
)
from torch6d.recordings._start._heights import on_usual_side
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


class Chosen(NamedTuple):
    fit: Fit  # of the part that the model is fitted to
    fitted: Hyperparameters  # before any noise is widened for errors that last
    score: float  # that part's log-likelihood under those
    margin: float  # the difference in it that counts as evidence
    modes: Starts  # alternatives to the fit's start
    weights: Tensor  # their likelihoods, tempered, as shares of its own

    @property
    def model(self) -> Hyperparameters:
        return self.fit.model

    @property
    def device(self) -> RadioDevice:
        assert isinstance(self.fit.device, RadioDevice)
        return self.fit.device


def fitted_part(device: RadioDevice, wanted: int) -> RadioDevice:
    """With about so many links. Epochs are left out at random, to keep the whole route in view.

    A fix counts as a link, and the part does not end before paths and fixes have both had their turn.
    """
    recording, links = device.recording, is_heard(device.recording).sum(-1)
    kept, most, begin = torch.arange(len(links)), 1.1 * wanted, 0
    if fixes := device.settings.fixes:
        is_fix = torch.isin(recording.time_ns, fixes.time_ns)
        links, begin = links + is_fix, int(max(kept[is_fix][0], kept[device.has_paths][0]))
    if imu := device.streams.get("imu"):
        first = int(torch.searchsorted(imu.time_ns, recording.time_ns[begin]))
        kept = kept[
            recording.time_ns <= imu.time_ns[min(first + TUNING.fitted_samples, len(imu.time_ns) - 1)]
        ]
        kept = torch.arange(len(links)) if first + TUNING.fitted_samples >= len(imu.time_ns) else kept
    if device.streams:
        later = device.steps.epoch[device.steps.epoch >= begin]
        kept = kept[: int(later[: TUNING.fitted_samples][-1]) + 1]
    if (count := int(links[kept].sum())) > most:
        rate = count / device.summary.links / max(float(recording.dt[kept].sum()), 1e-9)
        draws = torch.rand(len(kept), generator=torch.Generator().manual_seed(0))
        draws = draws[round_numbers(recording.time_ns[kept])]
        kept = kept[(draws < max(wanted / count, TUNING.least_rate / rate)) | (kept == 0) | (kept == begin)]
        kept = kept[: max(int(((links[kept] * (kept >= begin)).cumsum(0) <= most).sum()), 2)]
    return device if len(kept) == len(links) else device.at(kept)


def _modes(fit: Fit, starts: Starts) -> Starts:
    """The fit's own start; then at the mirrored height and at the others; and the other starts."""
    if not starts.heights:
        return fit.start + starts if len(starts) > 1 else fit.start
    own = fit.start.height
    return fit.start.at_heights([own, 2 * starts.heights[0] - own, *starts.heights]) + starts.at_heights(
        [own]
    )


class _Ranked(NamedTuple):
    modes: Starts
    scores: Tensor  # log-likelihoods
    temperature: float  # by which they overstate the evidence
    best: int  # 0 if the fit's own will do


def _ranked(fit: Fit, starts: Starts) -> _Ranked:
    """Of heights that fit as well, the anchors' own is taken, or else one on their usual side."""
    device, modes = fit.device, _modes(fit, starts)
    assert isinstance(device, RadioDevice)
    if len(modes) == 1:
        return _Ranked(modes, modes.std.new_zeros(1), 1.0, 0)
    scores = device.scores([fit.model], modes)[:, 0]
    temperature = max(2.0, evidence.margin(device, fit.model) / 10)
    if starts.heights:  # a great height lengthens the ranges, as errors that last may do
        rises = (modes.pose[:, 2] - starts.heights[0]) / TUNING.usual_rise
        cost = TUNING.cost_if_correlated * device.summary.ranges.size * fit.model.slow_share
        scores = scores - cost * rises.square().log1p() / 2
    as_good = scores >= scores.max() - 3 * temperature
    best = 0 if scores[0] > scores.max() - temperature / 2 else int(scores.argmax())
    if starts.heights and best < 2 + len(starts.heights):
        usual = as_good & on_usual_side(modes.pose[:, 2], starts.heights[0], float(modes.std[0, 2]))
        if as_good[2] or not device.shows_offsets:
            best = 2
        elif usual.any() and not usual[best]:
            best = int(scores.where(usual, -torch.inf).argmax())
    is_near = (modes.pose[best] - modes.pose[0]).abs().max() < modes.std[0, 2] / 2
    return _Ranked(modes, scores, temperature, 0 if is_near else best)


def _likeliest(model: Hyperparameters, changes: list[Change]) -> Hyperparameters:
    return max([Change(model, 0.0), *changes], key=lambda each: each.gain).model


def _with_best_states(fit: Fit, starts: Starts, held: Collection[str]) -> tuple[Fit, _Ranked]:
    """One change at a time. What all links share comes first, then each link's own, and what may go again.

    Another start competes with the other changes, since a height may stand in for an offset.
    """
    device, is_screened, restarts = fit.device, False, 0
    assert isinstance(device, RadioDevice)
    for left in range(TUNING.most_changes, -1, -1):
        fit, changes = evidence.prior_changes(fit)
        ranked, model = _ranked(fit, starts), fit.model
        biases = model.range_bias, model.angle_bias
        shared = [each for each in changes if (each.model.range_bias, each.model.angle_bias) == biases]
        shared = [each for each in shared if each.model.extras >= model.extras]
        if ranked.best and restarts < 2:
            gain = max(float(ranked.scores[ranked.best] - ranked.scores[0]), 0)
            shared.append(
                evidence.at_less_noise(device, Change(model, gain, ranked.modes[ranked.best]), "range")
            )
        least, structures = evidence.margin(device, _likeliest(model, changes + shared)), []
        best = evidence.worthwhile(fit, shared, least)
        if not is_screened and not (best and best.model.range < model.range / 2):
            structures = evidence.structure_changes(fit)
            least = evidence.margin(device, _likeliest(model, changes + shared + structures))
            best = evidence.worthwhile(fit, shared + structures, least)
            close = [each for each in structures if not best or each.gain > best.gain / 2]
            is_screened = not evidence.worthwhile(fit, close, least) and (not best or best.start is None)
        own = evidence.worthwhile(fit, changes, least)
        if own and (not best or own.gain > 2 * best.gain + least):
            best = own
            is_screened &= model.level and model.clock_states < 2  # those may have stood in for it
        if not best or not left:
            break
        is_restart = best.start is not None and best.start.is_exact == fit.start.is_exact
        restarts = restarts + 1 if is_restart else 0
        other = model if is_restart else best.model.changed({name: getattr(model, name) for name in held})
        if other.level != model.level:
            found = with_best_motion(coarse_fit(device, other, fit.start + starts, held), held)
        else:
            before = None if is_restart or any(best is each for each in structures) else fit
            found = fit_model(device, other, best.start or fit.start, before, held)
        if (
            found.model.range > 3 * model.range and other.extras >= model.extras
        ):  # it began from a lost filter
            break
        fit = found
    return fit, ranked


def _narrowing(share: float) -> float:
    """Of a constant's prior, if this share of the noise lasts. It comes to the same as less weight on the data."""
    return ((1 + TUNING.unseen_errors * share) / (1 + TUNING.most_repeats * share)) ** 0.5


def _at_known_height(fit: Fit, height: float | None) -> Starts | None:
    """The start at a site's calibrated height, if that fits."""
    if height is None or not fit.model.level or not fit.start.heights:
        return None
    assert isinstance(fit.device, RadioDevice)
    known = replace(fit.start.at_heights([height]), heights=())
    share = evidence.correlated_shares(fit.device, fit.model)["range"]
    known.std[:, 2] = TUNING.calibrated_height_std * _narrowing(share)
    own, other = fit.device.scores([fit.model], fit.start + known)[:, 0].tolist()
    return known if other >= own - 1.5 * evidence.margin(fit.device, fit.model) else None


def _on_one_datum(fit: Fit, held: Collection[str]) -> Fit | None:
    """With the fixes' heights as they stand, if that fits. They then settle a height that the ranges leave open."""
    device, model, own = fit.device, fit.model.changed({"fix_datum": 0.0}), fit.start.height
    assert isinstance(device, RadioDevice)
    if not (fit.model.fix_datum and (fixes := device.settings.fixes)):
        return None
    starts = fit.start.at_heights([own, own + float(fit.first.state("fix_shift")[2])])
    scores, count = (
        device.scores([fit.model, model], starts),
        fixes.at(device.time_ns)[0][:, 2].isfinite().sum(),
    )
    # Few fixes lose little even if all are outliers, and the margin of many ranges would cover that.
    if scores[:, 1].max() < scores[0, 0] - min(evidence.margin(device, fit.model), int(count)):
        return None
    return fit_model(device, model, starts[int(scores[:, 1].argmax())], held=held)


def _tempered(device: RadioDevice, model: Hyperparameters) -> dict[str, float]:
    """Wider noise and narrower offsets, where errors last. Or else the track and the offsets would take them up."""
    found = {}
    for name, share in evidence.correlated_shares(device, model).items():
        if name in device.sensors and share > TUNING.white_correlation:
            found[name] = getattr(model, name) * (1 + TUNING.unseen_errors * share) ** 0.5
            if name in device.stated:  # a receiver knows nothing of them
                found[f"{name}_trust"] = getattr(model, f"{name}_trust") / (1 + TUNING.unseen_errors * share)
            if name == "angle" and device.summary.links > 1:
                found["angle_bias"] = model.angle_bias * _narrowing(share)
    found["slow_range"] = TUNING.unseen_slow * model.slow_range
    if model.slow_share > TUNING.white_correlation:  # the links then have offsets, however little they show
        found["range_bias"] = model.range_bias or model.range * (device.settings.link_biases is None)
    if device.has_few_anchors and device.streams and "range" in device.sensors:
        # Nothing tells its errors from the stream's drift. They last, so ranges that come faster say no more.
        rate = int(is_heard(device.recording).sum()) / device.summary.links
        rate /= max(float(device.recording.dt.sum()), 1.0)
        found["range"] = TUNING.lone_widening * model.range * max(rate / TUNING.lone_rate, 1.0) ** 0.5
    return found


def _lacks_offsets(fit: Fit, held: Collection[str]) -> bool:
    """Whether constants would mend a poor fit. Links that read long by those would otherwise pass for blocked."""
    device, noise = fit.device, fit.model.range
    assert isinstance(device, RadioDevice)
    if noise <= (usual := device.summary.usual_range_noise):
        return False
    own, changes = evidence.prior_changes(fit)
    best = evidence.worthwhile(own, changes, evidence.margin(device, _likeliest(own.model, changes)))
    if best and best.model.range < max(noise / 3, usual) and best.model.range_bias == fit.model.range_bias:
        return True
    # Offsets of metres bend the track too far for one linearisation to judge them.
    if not any(each.model.range_bias and each.model.range < noise / 1.5 for each in changes):
        return False
    other = evidence.prior_changes(
        fit_model(device, fit.model.changed({"range_bias": noise}), fit.start, fit, held)
    )[0]
    is_white = other.model.range < usual and other.model.slow_share < TUNING.white_correlation
    return is_white or other.model.range < noise / 5


def choose_model(whole: RadioDevice, wait: float = 0.0) -> Chosen:
    """``wait`` is the time (s) from the user's initial pose to the first epoch."""
    device, settings = fitted_part(whole, whole.settings.fitted_links), whole.settings
    given = {name: std for name, std in device.given_stds.items() if name in device.sensors}
    # An offset's worth shows only at the noise that it leaves, so the user's noise is put back afterwards.
    held = list(given) if device.has_candidates or not device.shows_offsets else []
    fit, starts = coarse_start(device, wait, held)
    fit = with_best_motion(fit, held)
    if not _lacks_offsets(fit, held):
        fit, starts = with_best_density(fit, starts, held)
    if fit.model.blocking:  # its density now tells the starts apart better
        fit, starts = with_best_density(fit, starts, held)
    fit, ranked = _with_best_states(first := fit, starts, held)
    if fit.trajectory is not first.trajectory:
        other, starts = with_best_density(fit, starts, held)
        fit, ranked = (fit, ranked) if other is fit else _with_best_states(other, starts, held)
    if other_fit := _on_one_datum(fit, held):
        fit, ranked = other_fit, _ranked(other_fit, starts)
    modes, scores, temperature, _ = ranked
    weights = ((scores - scores[0]).clamp(max=0) / temperature).exp()
    if known := _at_known_height(fit, settings.site.height if settings.site else None):
        starts, modes, weights = known, known, weights[:1]
    margin, kept = evidence.margin(device, fit.model), _tempered(device, fit.model) | given
    fitted, score = fit.model, float(device.scores([fit.model], fit.start))
    if device.has_few_anchors and "odometry_turn" in motion_levels(device, fit.model):
        # It has taken up the ranges' slow errors, and the widened ranges are too weak to bring it back.
        fit = replace(
            fit, model=fit.model.changed({"odometry_turn": min(fit.model.odometry_turn, USUAL.odometry_turn)})
        )
    fit = fit_model(
        device, fit.model.changed(kept), known or fit.start, None if known else fit, kept, fine=True
    )
    fit = as_filters_need(fit)
    if starts.heights and not device.shows_offsets:
        weights = (
            -(modes.pose[:, 2] - starts.heights[0]).abs() / modes.std[0, 2].clamp(min=TUNING.usual_rise)
        ).exp()
    return Chosen(fit, fitted, score, margin, modes, weights)
