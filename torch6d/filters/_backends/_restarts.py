"""Restarts around a kernel: it counts misses, and runs again from where a track was lost."""

import torch
from torch import Tensor

from torch6d.filters._backends._execute import execute
from torch6d.filters._backends._plan import Plan
from torch6d.filters._belief import Belief
from torch6d.filters._inputs import Inputs
from torch6d.filters._sensors import Reacquire

# A restart repeats at most this many steps.
_WINDOW = 256
_BELIEF = "pose", "extras", "covariance", "missed"


def _starting_from(plan: Plan, beliefs: dict[str, Tensor]) -> Plan:
    names = {"missed": "missed"}
    return plan._replace(
        tensors={**plan.tensors, **{names.get(k, f"prior {k}"): beliefs[k][:, None] for k in _BELIEF}}
    )


def _run_window(
    update: Reacquire, inputs: Inputs, plan: Plan, shape: torch.Size, first: int
) -> dict[str, Tensor]:
    outputs, steps = execute(plan), torch.arange(plan.steps, device=plan.tensors["missed"].device)
    restarted = torch.zeros_like(outputs["missed"], dtype=torch.bool)
    while len(rows := (lost := outputs["missed"] >= update.patience).any(1).nonzero()[:, 0]):
        at = lost[rows].byte().argmax(1)
        index = torch.unravel_index(rows * shape[-1] + first + at, shape)
        now = {name: outputs[name][rows, at] for name in _BELIEF if name != "extras" or plan.states}
        belief = inputs.prior[..., None]._expand(shape)[index]
        fresh, good, _ = update._restart(
            Belief._build(belief._fields | now, belief._static), inputs.measurements._expand(shape)[index]
        )
        restarted[rows, at] = good

        # The new beliefs stand still until their steps come.
        again, follows = plan.part(rows, slice(None)), steps > at[:, None]
        again = _starting_from(again, {**fresh._fields, "extras": fresh._extras.expand(len(rows), -1)})
        found = execute(
            again._replace(tensors={**again.tensors, "active": again.tensors["active"] & follows})
        )
        for name, value in found.items():
            if name != "fault":
                is_new = steps >= at[:, None] if name in _BELIEF else follows
                value = torch.where(
                    is_new.view(*is_new.shape, *[1] * (value.ndim - 2)), value, outputs[name][rows]
                )
            else:
                value = torch.maximum(value, outputs[name][rows].clamp(max=1))
            outputs[name] = outputs[name].index_put((rows,), value)
    return outputs | {"restarted": restarted}


def execute_with_restarts(
    update: Reacquire, inputs: Inputs, plan: Plan, shape: torch.Size
) -> dict[str, Tensor]:
    windows: list[dict[str, Tensor]] = []
    for first in range(0, plan.steps, _WINDOW):
        part = plan.part(slice(None), slice(first, first + _WINDOW))
        if windows:
            part = _starting_from(part, {name: windows[-1][name][:, -1] for name in _BELIEF})
        windows.append(_run_window(update, inputs, part, shape, first))
    outputs = {name: torch.cat([window[name] for window in windows], 1) for name in windows[0]}
    return outputs | {"fault": outputs["fault"].amax(1, keepdim=True)}
