"""Finds an anchor that is not where, or not turned as, its file says."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch6d.filters._solver import Point, Problem, Start, Unknown, log_evidence
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._diagnostics._mistakes import (
    Cause,
    Reading,
    is_plain,
    is_plausible,
    is_white,
    refit,
    with_yaw,
)
from torch6d.recordings._input._columns import is_heard, link_owners
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._solve._choice import Chosen
from torch6d.recordings._solve._evidence import value_counts
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding


def _moved(anchors: Tensor, move: Tensor) -> Tensor:
    """By shifts and turns about the vertical ``[anchor, 4]``."""
    turned = with_yaw(anchors, so3.to_euler(anchors[:, 3:])[:, 0] + move[:, 3])
    return torch.cat([turned[:, :3] + move[:, :3], turned[:, 3:]], -1)


def _is_large(move: Tensor, model: Hyperparameters) -> tuple[bool, bool]:
    shift, turn = float(move[:3].norm()), abs(float(move[3]))
    return shift > max(TUNING.least_shift, 2 * model.range), turn > max(TUNING.least_turn, 2 * model.angle)


def _problem(chosen: Chosen, model: Hyperparameters, std: Tensor) -> tuple[Problem, Point]:
    """With the anchors' moves as unknowns, of these spreads ``[anchor, 4]``."""
    device, fit = chosen.device, chosen.fit
    listed, paths = strip(device.recording.anchors.pose), device.paths(model)
    # Wider, since the start was found with that anchor.
    prior = replace(fit.start, std=3 * fit.start.std).priors(model, device.settings)[0]

    def build(values: dict[str, Tensor]) -> list:
        anchors = wrap(_moved(listed, values["move"]).to(prior.position)[paths.anchor])
        return [device.chain(model, prior, paths.with_anchors(anchors), loss="cauchy", gate=gate)]

    gate = device.settings.gate if device.has_candidates else None
    by_link = link_owners(device.recording.anchors, device.recording.panels)["anchor"]
    problem = Problem(build, {"move": Unknown(0 * std, std, in_motion=False, by_link=by_link)})
    return problem, problem.point([fit.carried(device.chain(model, prior).prior.states)])


def _solved(chosen: Chosen, model: Hyperparameters, std: Tensor) -> tuple[float, Tensor]:
    """The least cost, and the moves that give it."""
    problem, point = _problem(chosen, model, std)
    solved = problem.solve(point, TUNING.iterations, 1.0)
    return float(solved.fit.cost), problem.values(solved.point)["move"].cpu()


def _likeliest_move(chosen: Chosen, heard: Tensor, finest: Hyperparameters) -> tuple[int, Tensor] | None:
    """The anchor whose move has most evidence, if that is enough, and the moves ``[anchor, 4]`` as solved."""
    device, summary = chosen.device, chosen.device.summary
    # What may have been chosen to make up for the anchor is left out.
    model = chosen.fit.model.changed({"range_bias": 0.0, "angle_bias": 0.0})
    lines = strip(device.recording.anchors.pose)[heard, :3] - chosen.fit.start.pose[0, :3]
    reach = float(lines.norm(dim=-1).median()) / 10
    std = heard[:, None] * lines.new_tensor([reach, reach, reach / 10, summary.has_departures])
    problem, point = _problem(chosen, model, std)
    information, count = problem.posterior(point, moments=False).information, 3 + summary.has_departures
    columns = torch.arange(1, len(information)).view(-1, count)
    columns = torch.cat([0 * columns[:, :1], columns], 1)
    unit = Start(information.new_zeros(count), torch.eye(count).to(information))
    blocks = information[columns[..., None], columns[:, None]]
    gains = log_evidence(blocks, unit, 0) + information[0, 0] / 2
    # To first order, which falls short.
    moves = torch.linalg.solve(blocks[:, 1:, 1:] + unit.rows, blocks[:, 1:, 0]).cpu()
    moves = (3 if is_white(chosen) else 1.3) * torch.nn.functional.pad(moves, (0, 4 - count)) * std[heard]
    least = min(chosen.margin, TUNING.decisive_gain * sum(value_counts(device).values())) / 4
    if not (gains.max() > TUNING.fit_cost + least and any(_is_large(moves[int(gains.argmax())], finest))):
        return None
    suspects, found = heard.nonzero()[gains.topk(2).indices.cpu(), 0].tolist(), []
    for anchor in suspects[: 1 + int(gains.topk(2).values.diff().abs() < gains.max() / 4)]:
        own = std * (torch.arange(len(std)) == anchor)[:, None]
        found.append((*_solved(chosen, model, own), own, anchor))
    _, moves, own, anchor = min(found, key=lambda each: each[0])
    is_shifted, is_turned = _is_large(moves[anchor], finest)
    if is_shifted != is_turned and own[anchor, 3]:  # the other part would only add its noise
        moves = _solved(chosen, model, own * torch.tensor([*[is_shifted] * 3, is_turned]))[1]
    return anchor, moves


def misplaced_anchor(chosen: Chosen) -> Cause | None:
    recording, summary = chosen.device.recording, chosen.device.summary
    counts = recording.anchor[is_heard(recording)].bincount(minlength=len(recording.anchors.names))
    heard = counts >= TUNING.fewest / 2
    if heard.sum() < (2 if summary.has_departures and summary.ranges.size else 3):
        return None
    finest = Hyperparameters(range=summary.ranges.white, angle=summary.angles.white)
    if (found := _likeliest_move(chosen, heard, finest)) is None:
        return None
    anchor, moves = found
    if not any(_is_large(move := moves[anchor], finest)):
        return None
    anchors = _moved(strip(recording.anchors.pose), moves)
    other, gain = refit(chosen, Reading("", "", anchors=anchors))
    is_shifted, is_turned = _is_large(move, other.model)
    # Any anchor can take up some time-correlated errors.
    is_clear = gain >= TUNING.fit_cost + other.margin * (1 if is_white(other) else 3)
    if not (is_clear and (is_shifted or is_turned) and is_plausible(other)):
        return None
    name, (x, y, z), parts = recording.anchors.names[anchor], anchors[anchor, :3].tolist(), []
    if is_shifted:
        place = f"({x:z.1f}, {y:z.1f}, {z:z.1f})"
        parts.append(f"stand {float(move[:3].norm()):.1f} m from its listed place, near {place}")
    if is_turned:
        yaw = math.degrees(so3.to_euler(anchors[anchor, 3:])[0])
        parts.append(f"be turned by {math.degrees(move[3]):.0f}°, to a yaw_deg of about {yaw:.0f}")
    change = " and to ".join(parts)
    words = f"Anchor {name} seems to {change}: the others agree better with that. Survey it again, or leave it out."
    if heard.sum() == 2:
        pair = " and ".join(recording.anchors.names[k] for k in heard.nonzero()[:, 0].tolist())
        words = f"Anchors {pair} disagree, and either may be at fault. They would agree if {name} were to {change}."
    code = "anchor-position" if is_shifted else "anchor-orientation"
    return Cause(Finding(code, words, "doubtful", name), gain, is_plain(other))
