import pytest

from torch6d.simulation import Impairments, Scenario, run_study


def study(runs, unknown_velocity=False, **faults):
    scenario = Scenario.paper(20).replace(
        impairments=Impairments(**faults), unknown_velocity=unknown_velocity
    )
    return run_study(scenario, runs, source="channel")


def test_the_snapshot_estimator_meets_the_bound():
    found = study(25)
    snapshot, bound = found.estimators["snapshot"], found.bounds["snapshot"]
    assert snapshot.coverage > 0.995
    assert snapshot.position_rmse_m == pytest.approx(bound.position_rmse_m, rel=0.1)
    assert snapshot.rotation_rmse_rad == pytest.approx(bound.rotation_rmse_rad, rel=0.1)


def test_blockage_reflections_and_a_drifting_clock():
    found = study(30, blockage=0.3, outliers=0.1, clock_drift_m_s=0.2).estimators
    for name in ("error_state", "fusion", "smoother"):
        assert 0.8 < found[name].nees < 1.3 and found[name].lost == 0
    assert found["smoother"].position_rmse_m < 0.9 * found["fusion"].position_rmse_m


@pytest.mark.parametrize("unknown_velocity", [False, True])
def test_recovery_after_an_outage_of_ten_seconds(unknown_velocity):
    found = study(12, unknown_velocity, outage_s=(20, 30))
    errors, bound = found.estimators["fusion"].over_time(), found.bounds["posterior"].over_time()
    assert errors[0, 58] > 2 * errors[0, 38]
    assert (errors[:2, 80:].mean(-1) < 1.25 * bound[:2, 80:].mean(-1)).all()
