"""A tracker for streams whose measurements and motion inputs come late, and in any order."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any, NamedTuple, SupportsFloat

import torch

from torch6d._checks import broadcast_batches, callers_level, check_positive, checking_values
from torch6d.filters._backends._online import NO_PREDICTION, Plans, pack_interval
from torch6d.filters._backends._packing import NOTHING, Packed, pack
from torch6d.filters._backends._planned_step import Kept, State, split_belief
from torch6d.filters._belief import Belief, Diagnostics, check_belief
from torch6d.filters._chains import flatten_layers, sensors_with
from torch6d.filters._increment import Increment, Increments, as_given, read_control
from torch6d.filters._inputs import map_parts
from torch6d.filters._layers import Prediction, augmented
from torch6d.filters._measurement import named_parts
from torch6d.filters._motion import Inertial
from torch6d.filters._reflections._problem import has_reflections
from torch6d.filters._tracker import Tracker
from torch6d.lie import _se3 as se3

_STATE_VERSION = 1
_MOST_HELD = 100_000  # events; it bounds the memory where a clock has stopped
_MOST_FORMS = 256
_ROUNDING = 2 * math.ulp(1.0)
_MOST_CHANGES = 20  # of the layers, at updates in a row, before a warning


class _Motion(NamedTuple):
    """The last motion input."""

    control: Packed
    time: float
    span: float  # (s) that it took, if it is an increment


class _Event(NamedTuple):
    # The time; then what sorts those of one time whatever their arrival: motion first, the sensor, and the numbers.
    order: tuple[Any, ...]
    measurement: Packed
    control: Packed


class _Entry(NamedTuple):
    time: float
    event: _Event
    state: State  # after the event
    motion: _Motion
    report: Diagnostics | None = None  # unless it lies in the state's block


def _as_time(time: Any) -> float:
    if not isinstance(time, SupportsFloat):
        raise TypeError(f"time must be a number of seconds, got {type(time).__name__}")
    if not math.isfinite(time := float(time)):
        raise ValueError(f"time must be finite, got {time}")
    return time


def _copied(kept: Kept) -> Kept:
    return {name: None if value is None else value.detach().clone() for name, value in kept.items()}


def _as_state(belief: Belief) -> State:
    changed, kept = split_belief(belief)
    return State(pack(changed), _copied(kept))


def _is_increment(control: Packed) -> bool:
    return control is not NOTHING and control.form.outline[0] is Increment


def _continued(last: Packed, share: float, then: Packed = NOTHING) -> Packed:
    """``Exp(share · Log(last)) · then``, with the covariance of ``then``."""
    pose, own = se3.exp(share * se3.log(se3.normalize(last.unpack()._pose))), then.unpack()
    if own is None:
        return pack(Increment._build({"pose": pose}))
    own._validate("increment")
    return pack(own._replace(pose=se3.compose(pose, se3.normalize(own._pose))))


class LiveTracker:
    """Runs a tracker on a stream. Whatever comes within ``lag`` of the latest time gives the sorted stream's result.

    Each distinct time is one step of the tracker. A late event is put in its place, and the steps after it run again.
    It copies its inputs, keeps no gradients, and is for one thread at a time. docs/live.md has more.

    Args:
        prior: ``[...]``, the belief at ``time`` (s). The first update may add to its batch dimensions.
        lag: (s) by how much an event may be older than the latest. An older one is dropped.

    Attributes:
        dropped: how many events came too late, or lay before the prior.

    Example:
        >>> import torch, torch6d as t6
        >>> origin, covariance = t6.lie.pose_from_euler([0, 0, 0]), torch.eye(6, dtype=torch.float64)
        >>> tracker = t6.Tracker(t6.ConstantVelocity([0.1] * 6), t6.ErrorStateUpdate())
        >>> live = t6.LiveTracker(tracker, t6.Belief(origin, covariance), time=0.0, lag=1.0)
        >>> [live.update(time, t6.PoseMeasurement(origin, covariance)) for time in (2.0, 1.5, 0.5)]
        [True, True, False]
    """

    def __init__(self, tracker: Tracker, prior: Belief, time: float = 0.0, lag: float = 1.0) -> None:
        if not isinstance(tracker, Tracker):
            raise TypeError(f"tracker must be a torch6d.Tracker, got {type(tracker).__name__}")
        self.tracker, self.dropped, self._has_warned = tracker, 0, False
        self._lag, self._horizon = check_positive("lag", lag, allow_zero=True), _as_time(time)
        check_belief("prior", prior)
        with torch.no_grad():
            prior = augmented(tracker.update, augmented(tracker.predict, prior))
            if checking_values():
                prior._validate("prior")
            needed = [layer._at_rest(prior) for layer in self._predictions()]
        self._dtype, self._device = prior.joint_covariance.dtype, prior.joint_covariance.device
        self._is_cpu = prior.joint_covariance.is_cpu
        self._sensor_of: dict[Any, int] = {}
        motion = _Motion(pack(next(filter(None, needed), None)), self._horizon, math.inf)
        start = _Event((self._horizon, -1), NOTHING, NOTHING)
        # The first holds all that is final. The others can still be run again.
        self._entries = [_Entry(self._horizon, start, _as_state(prior), motion)]
        self._is_fresh = True

    @property
    def time(self) -> float:
        """(s) the latest of any event so far."""
        return self._entries[-1].time

    @property
    def lag(self) -> float:
        return self._lag

    @property
    def diagnostics(self) -> Diagnostics | None:
        """Of the latest measurement within the lag, if there is one."""
        for _, event, state, _, report in reversed(self._entries):
            if event.measurement is not NOTHING:
                return state.made_by.diagnostics(state.packed.memory.copy()) if state.made_by else report
        return None

    def update(self, time: float, measurement: Any = None, increment: Increments = None) -> bool:
        """Take in an event, and say whether it was in time. After an error, all is as it was.

        Args:
            time: (s) at which it was measured.
            measurement: what the update layer takes, without a time dimension. For an ``UpdateChain``, that is a
                list, with None for the other sensors.
            increment: a motion input. A ``pypose.SE3`` or an ``Increment`` is the motion since the one before, and
                goes on at its pace until the next one corrects that. A ``Measurement`` of rates, such as one IMU
                sample, serves its own step and those that follow.
        """
        if type(time) is not float or not math.isfinite(time):
            time = _as_time(time)
        event, entries = self._event(time, measurement, increment), self._entries
        if time < self._horizon:
            self.dropped += 1
            return False
        if event.order >= entries[-1].event.order:
            entries.append(self._after(entries[-1], event, self._plans()))
        else:
            self._insert(event)
        self._is_fresh = False
        self._forget(entries[-1].time)
        return True

    def belief(self, time: float | None = None) -> Belief:
        """From the events up to ``time`` (s), predicted to it; by default at the latest time. Nothing changes."""
        entries = self._entries
        if time is None:
            return self._belief_in(entries[-1].state)
        place = bisect_right(entries, time := _as_time(time), key=lambda entry: entry.time)
        if place == 0:
            raise ValueError(
                f"time must be at least {entries[0].time} s, the earliest that is kept, got {time}"
            )
        entry = entries[place - 1]
        if time > entry.time:
            entry = self._after(entry, _Event((time,), NOTHING, NOTHING), self._plans())
        return self._belief_in(entry.state)

    def state_dict(self) -> dict[str, Any]:
        """All but the tracker, for ``torch.save``. ``torch.load`` reads it with ``weights_only``."""
        first, *held = self._entries
        return {
            "version": _STATE_VERSION,
            "lag": self._lag,
            "horizon": self._horizon,
            "dropped": self.dropped,
            "time": first.time,
            "belief": self._belief_in(first.state),
            "motion": (first.motion.control.unpack(), *first.motion[1:]),
            "events": [
                (time, event.measurement.unpack(), event.control.unpack()) for time, event, *_ in held
            ],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a ``state_dict``, in place of this one's prior, time and lag."""
        version = state.get("version") if isinstance(state, Mapping) and "events" in state else None
        if version is None:
            raise ValueError("state must come from LiveTracker.state_dict")
        if version != _STATE_VERSION:
            raise ValueError(
                f"this LiveTracker's state has format version {version}; it needs a newer torch6d"
            )
        ours = self._belief_in(self._entries[0].state).states if hasattr(self, "_entries") else None
        if ours is not None and ours != state["belief"].states:
            raise ValueError(
                f"the saved belief has the states {list(state['belief'].states)}, and this one {list(ours)}"
            )
        device = getattr(self, "_device", None)
        new = LiveTracker(self.tracker, state["belief"].to(device=device), state["time"], state["lag"])
        control, time, span = state["motion"]
        new._entries[0] = new._entries[0]._replace(motion=_Motion(pack(control), time, span))
        for time, measurement, control in state["events"]:
            new.update(time, new._on_device(measurement), as_given(new._on_device(control)))
        new._horizon, new.dropped = state["horizon"], state["dropped"]
        vars(self).update(vars(new))

    def __getstate__(self) -> dict[str, Any]:
        return {"tracker": self.tracker, **self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.tracker = state["tracker"]
        self.load_state_dict(state)

    def _predictions(self) -> list[Prediction]:
        return [layer for layer in flatten_layers(self.tracker.predict) if isinstance(layer, Prediction)]

    def _event(self, time: float, measurement: Any, increment: Any) -> _Event:
        if increment is not None:
            increment = read_control(
                "increment", increment, torch.empty(0, dtype=self._dtype, device=self._device)
            )
        try:
            measured, control = pack(measurement), pack(increment)
        except TypeError:
            named_parts("measurement", measurement)
            raise
        sensor = self._sensor_of.get(forms := (measured.form, control.form))
        if sensor is None:
            sensor = self._check_form(measurement, increment)
            if not self._is_fresh:  # until then, the batch is open
                if len(self._sensor_of) >= _MOST_FORMS:
                    self._sensor_of.clear()
                self._sensor_of[forms] = sensor
        return _Event((time, increment is None, sensor, measured.memory, control.memory), measured, control)

    def _check_form(self, measurement: Any, control: Any) -> int:
        """Gives the place of the first sensor that measures."""
        parts = named_parts("measurement", measurement) | ({} if control is None else {"increment": control})
        if not parts:
            raise ValueError("give a measurement or an increment; belief(time) predicts without one")
        batch = self._belief_in(self._entries[-1].state).batch_shape
        for name, part in parts.items():
            if broadcast_batches({name: part.batch_shape, "belief": batch}) != batch and not self._is_fresh:
                raise ValueError(
                    f"{name} has batch shape {list(part.batch_shape)}, and the belief {list(batch)}; "
                    "an update takes one time"
                )
        if control and "dt" in control._fields and any(isinstance(k, Inertial) for k in self._predictions()):
            raise ValueError(
                "give an IMU's samples one by one, each at its time: Measurement([], gyro=…, accel=…), without dt"
            )
        heard = [part is not None for _, part in sensors_with(self.tracker.update, measurement)]
        return heard.index(True) if any(heard) else -1

    def _insert(self, event: _Event) -> None:
        entries, plans = self._entries, self._plans()
        place = bisect_right(entries, event.order, key=lambda entry: entry.event.order)
        again = [self._after(entries[place - 1], event, plans)]
        for entry in entries[place:]:
            again.append(self._after(again[-1], entry.event, plans))
        entries[place:] = again

    def _forget(self, latest: float) -> None:
        entries = self._entries
        # An event that is late by exactly the lag is in time, whatever the rounding.
        horizon = latest - self._lag - _ROUNDING * (abs(latest) + self._lag)
        if len(entries) > _MOST_HELD:
            horizon = max(horizon, math.nextafter(entries[1].time, math.inf))
        if horizon > self._horizon:
            self._horizon = horizon
        while len(entries) > 1 and entries[1].time < horizon:
            del entries[0]

    def _drive(self, before: _Entry, time: float, own: Packed) -> tuple[Packed, _Motion]:
        """The control of the step to this time, and the last motion input after it."""
        last = before.motion
        if own is NOTHING:
            if _is_increment(last.control):
                return _continued(last.control, (time - before.time) / last.span), last
            return last.control, last
        # Stamps may come in bursts, so that a span can only halve from one increment to the next.
        span = max(time - last.time, last.span / 2 if last.span < math.inf else 0) or math.inf
        motion = _Motion(own, time, span)
        if _is_increment(own) and _is_increment(last.control) and before.time > last.time:
            return _continued(last.control, (last.time - before.time) / last.span, own), motion
        if time == before.time and checking_values():  # no step of any length would read it yet
            for layer in self._predictions():
                layer._check_control(own.unpack(), "increment")
        return own, motion

    def _after(self, before: _Entry, event: _Event, plans: Plans) -> _Entry:
        time = event.order[0]
        predicts = time > before.time or event.control is not NOTHING or has_reflections(self.tracker.update)
        control, motion = self._drive(before, time, event.control) if predicts else (NOTHING, before.motion)
        inputs = before.state, event.measurement, control, pack_interval(time - before.time, self._dtype)
        step = self._is_cpu and plans.step_for(*inputs, predicts)
        if step and (state := step(*inputs)):
            return _Entry(time, event, state, motion)
        tracker = (
            self.tracker if predicts else Tracker(NO_PREDICTION, self.tracker.update, self.tracker.backend)
        )
        measurement, increment = (self._on_device(each.unpack()) for each in (event.measurement, control))
        with torch.no_grad():
            belief, report = tracker.step(
                self._belief_in(before.state), measurement, as_given(increment), dt=time - before.time
            )
        return _Entry(time, event, _as_state(belief), motion, report)

    def _plans(self) -> Plans:
        plans = Plans.of(self.tracker)
        obstacle = plans.guard.obstacle
        if (obstacle or plans.changes > _MOST_CHANGES) and not self._has_warned:
            self._has_warned = True
            cause = (
                f"{obstacle}, which may change unseen"
                if obstacle
                else "something that changes at every update"
            )
            if self.tracker.backend in ("auto", "fused"):
                warnings.warn(
                    f"the tracker's layers read {cause}, so each update is planned anew, which is many times "
                    "slower; hand such values over in the measurement",
                    RuntimeWarning,
                    stacklevel=callers_level(),
                )
        return plans

    def _on_device(self, records: Any) -> Any:
        return records if self._is_cpu else map_parts(lambda each: each.to(self._device), records)

    def _belief_in(self, state: State) -> Belief:
        kept = _copied(state.kept)
        if state.made_by:
            return state.made_by.belief(state.packed.memory.copy(), kept)
        changed = self._on_device(state.packed.unpack())
        return Belief._build(kept | changed._fields, changed._static)
