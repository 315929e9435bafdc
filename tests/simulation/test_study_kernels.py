"""A study's kernels against NumPy's generators, plain PyTorch and the last release."""

import json
import warnings
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch6d as t6
from benchmarks.studies import operators_in_chunk
from tests.simulation.cases import cases, shortened, summary
from tests.support import ROOT, close, randn, same_numbers
from torch6d._engine import _kernel, kernel_policy, one_track_a_thread
from torch6d.learning import NoiseModel
from torch6d.radio import planar_array
from torch6d.simulation import Scenario, _random_beams, _study, run_study, simulate
from torch6d.simulation._random import Streams, seed_words

RELEASED = json.loads((ROOT / "tests/stored/results-242b850.json").read_text())


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**200), st.lists(st.integers(0, 2**33), min_size=1, max_size=4), st.text(max_size=8))
def test_seeds_are_numpy_s(seed, runs, purpose):
    for run, words in zip(runs, seed_words(seed, runs, purpose), strict=True):
        sequence = np.random.SeedSequence(seed, spawn_key=(run, zlib.crc32(purpose.encode())))
        assert (words == sequence.generate_state(4, np.uint64)).all()


@pytest.mark.parametrize(
    ("anchor", "device", "runs"),
    [
        (planar_array(8, 8), planar_array(4, 4), 3),
        (planar_array(3, 7), planar_array(3, 3), 70),
        (planar_array(1, 3), planar_array(3, 3) + 0.01, 9),
        ([planar_array(2, 5), planar_array(3, 1)], planar_array(1, 1), 2),
    ],
    ids=["paper", "odd", "off centre", "two kinds"],
)
def test_a_kernel_draws_the_beams_that_numpy_does(anchor, device, runs):
    scene = t6.Scene.paper().replace(anchor_elements=anchor, device_elements=device, transmissions=5)
    scenario = shortened(Scenario.paper(), 11, scene=scene)
    parameters = t6.radio.channel_parameters(scenario.route.pose[1:], scene.anchor_poses)
    amplitude, streams = 1e-6 * randn(runs, 11, 2).exp(), Streams(7, range(5, 5 + runs))
    with kernel_policy("never"):
        expected = _random_beams.draw_link_information(scenario, parameters, amplitude, streams)
    found = _random_beams.draw_link_information(scenario, parameters[4:], amplitude[:, 4:], streams, 4)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours / theirs.abs().max(), theirs[:, 4:] / theirs.abs().max(), 1e-11)


def test_pieces_along_the_route_change_nothing(monkeypatch):
    whole = simulate(Scenario.paper(), 3).measurements.information
    monkeypatch.setattr(_random_beams, "_LINKS_AT_ONCE", 42)
    close(simulate(Scenario.paper(), 3).measurements.information, whole)


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_gives_the_release_s_results(name, backend):
    scenario, source = cases()[name]
    study = run_study(scenario, 3, source=source, seed=5, backend=backend)
    assert study.backend == ("fused" if backend == "auto" else backend)
    same_numbers(summary(study), RELEASED[name], 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["pose", "faults"])
def test_a_gpu_s_kernels_give_them_too(name):
    scenario, source = cases()[name]
    with one_track_a_thread(), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        same_numbers(summary(run_study(scenario, 3, source=source, seed=5)), RELEASED[name], 1e-5)


@pytest.mark.long
def test_so_do_those_of_a_cpu_with_the_other_vector_width(monkeypatch):
    monkeypatch.setattr(_kernel, "_VECTOR_BYTES", 96 - _kernel._VECTOR_BYTES)
    scenario, source = cases()["pose"]
    same_numbers(summary(run_study(scenario, 3, source=source, seed=5)), RELEASED["pose"], 1e-5)


@pytest.mark.parametrize("name", ["pose", "shared beams", "faults", "factory"])
def test_a_chunk_reads_no_value_from_its_device(name):
    """Meta tensors have no values, so whatever would wait for a GPU fails."""
    factory = shortened(Scenario.indoor_factory(), 2, serving_anchors=2), "channel"
    scenario, source = factory if name == "factory" else cases()[name]
    with t6.unchecked(), torch.no_grad():
        evaluate = _study._SOURCES[source][0]
        outcome = evaluate(shortened(scenario, 2), Streams(0, range(2), "meta"), None, "auto")
        found = t6.simulation.Statistics._of(outcome.estimators["snapshot"])
    assert (found + found).over_time().is_meta


@pytest.mark.parametrize("source", ["pose", "channel"])
def test_a_chunk_is_few_operators_whatever_its_size(source):
    small, large = (operators_in_chunk(source, runs) for runs in (1, 300))
    assert 100 < small < 5000 and large < min(5000, 2 * small)


def test_simulated_runs_keep_their_gradients():
    paper, weights = shortened(Scenario.paper(), 3), randn(2, 3, 6, 6)

    def total(power):
        return (simulate(paper.at_power(power), 2).measurements.information * weights).sum()

    power = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(total(power), power)[0], total(5.0) * np.log(10) / 10)


def test_a_breakdown_is_an_error():
    learned = NoiseModel("odometry", [0.1] * 6)
    for parameter in learned.parameters():
        parameter.data.fill_(torch.nan)
    with pytest.raises(FloatingPointError, match="'error_state' are not finite"):
        run_study(shortened(Scenario.paper()), 2, learned=learned)


def test_percentiles_are_numpy_s():
    scenario = Scenario.paper()
    tracker, runs = t6.Tracker(t6.Odometry(scenario.process_std), t6.FusionUpdate()), simulate(scenario, 9)
    offsets = tracker(runs.prior, runs.measurements, runs.increments).position - runs.truth.translation()
    study = run_study(scenario, 9, chunk_runs=4)
    for percent in (1, 50, 67, 90, 100):
        expected = np.percentile(offsets[..., :2].norm(dim=-1), percent, method="inverted_cdf")
        assert study.estimators["fusion"].horizontal_percentile_m(percent) == pytest.approx(
            expected, rel=1.2e-3
        )
    assert np.isnan(study.bounds["posterior"].horizontal_percentile_m(50))
    with pytest.raises(ValueError, match="percent must be"):
        study.estimators["fusion"].horizontal_percentile_m(0)
