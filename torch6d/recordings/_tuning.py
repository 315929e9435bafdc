"""Every number that ``track``, ``follow`` and ``calibrate`` could be tuned by, except ``Hyperparameters``.

Each comment ends with its source: (prior) what is usual of devices and sites; (data) the public recordings, and
simulated scenes; (statistics) a quantile or an identity; (cost) time or memory, with little effect on the result.
Evidence is a natural logarithm.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Input
    repeats: float = 0.2  # values are quantised if this share equal the one before (data)
    # m and degrees, where a file is too short to show them (prior)
    usual_stds: tuple[float, float] = (0.1, 2.0)
    poor_quantile: float = 0.9  # of the stated standard deviations, that a row without one takes (data)
    fewest_differences: int = 12  # that show a scatter (statistics)
    fewest: int = 20  # values or links, below which nothing is concluded from them (statistics)
    candidate_share: float = 0.1  # of links with several paths, from which a file has candidates (data)
    healthy_range: float = 0.4  # m that a healthy link may be off, however finely it repeats itself (prior)
    healthy_angle: float = math.radians(6)  # likewise (prior)
    healthy_scatters: float = 3.0  # or so many times its scatter between epochs (data)
    rough_scatters: float = (
        1.5  # times that scatter, from which a fit's errors are more than white noise (data)
    )
    site_range_std: float = 0.1  # m, how well anchors are surveyed; added to channel data's paths (prior)
    site_angle_std_deg: float = 1.0  # likewise (prior)
    same_pose: float = 1e-3  # m and rad: what a file's digits keep of an anchor (prior)
    near_plane: float = math.radians(15)  # of an array, within which a path may have crossed it (data)
    most_readings: int = 8  # of one path's aliases (cost)
    most_holes: float = 0.1  # share of single missing values, beyond which they would bias the paths (data)

    # Model
    stream_slack: float = 0.1  # s for which a stream is held beyond its ends, or two of its intervals (prior)
    imu_intervals: tuple[int, int] = (4, 32)  # least and most in a step; each is padded to the longest (cost)
    odometry_step: float = 0.5  # s, the longest step that odometry's noise model holds for (prior)
    narrowest_gate: float = 0.9  # among candidates, as the prediction grows uncertain (data)
    restart_cost: float = 10.0  # evidence that a restart must gain (data)
    contradiction_odds: float = 100.0  # against a link among candidates contradicting the track (prior)
    free_clock_span: float = 1000.0  # m, over which a clock that is new at each epoch is spread (prior)
    # wander and drift (m/s): good, poor (prior)
    clocks: tuple[tuple[float, float], ...] = ((0.01, 10.0), (1.0, 1e3))
    white_correlation: float = 0.15  # what an inexact motion model leaves in white residuals (data)
    held_std: float = 1e-3  # m and rad, of a height or tilt that the user holds (prior)
    level_std: float = 0.02  # rad, the tilt of a device that only seems level (prior)

    # Start
    seeds: int = 24  # places all over the site that filters set out from (data)
    first_links: int = 120  # that those follow, there and back (data)
    remote_cost: float = 10.0  # evidence for each factor e in distance; far off, any angles fit (data)
    # evidence for each value that a clock's state must gain before noise is fitted (data)
    clock_cost: float = 0.3
    most_starts: int = 4  # of each kind that are kept (cost)
    headings: int = 8  # a filter converges from half the angle between two (data)
    stream_tilt_std: float = 0.15  # rad, of the tilt from a stream's first samples (prior)
    # heights ÷ distance (data)
    rises: tuple[float, ...] = (0, -0.06, -0.15, -0.27, -0.45, 0.06, 0.15, 0.27, 0.45)
    flat: float = 0.2  # anchors lie near one plane if their heights spread less, ÷ distance (data)
    least_reach: float = 6.0  # m, so that the heights about a lone anchor span a room (prior)
    floor_slack: float = 0.3  # m that a device may lie below z = 0 (prior)
    mounted: tuple[float, float] = (
        2.2,
        30.0,
    )  # m, the heights of anchors on a wall, a ceiling or a mast (prior)
    hand_height: float = 1.2  # m, of a device below such anchors (prior)
    assumed_height_std: float = 0.7  # m, of that (prior)
    remote: float = (
        2.0  # times the anchors' spread, from which a device may only seem far off by its clock (data)
    )
    usual_rise: float = 1.5  # m, from a device to its anchor (prior)
    # m/s/√s, from a robot to a race car (prior)
    accelerations: tuple[float, ...] = (0.03, 0.1, 0.3, 1, 3, 10, 30)
    turns: tuple[float, ...] = (0.03, 0.1, 0.3, 1, 3)  # rad/s/√s, likewise (prior)
    # m/s, rad/s: walker, any (prior)
    first_speeds: tuple[tuple[float, float], ...] = ((1.0, 0.3), (15.0, 1.0))
    # s between the lags that are tried, and how many each way (prior)
    lag_grid: tuple[float, int] = (0.3, 10)
    lag_window: float = 40.0  # s, on which they are tried (cost)

    # Solve
    fitted_links: int = 10_000  # the model is fitted to at most so many (cost)
    fitted_samples: int = 20_000  # and to so many of a stream's (cost)
    least_rate: float = 3.0  # Hz on a link, below which epochs are not thinned out (data)
    most_states: int = 64  # of one kind of link bias (cost)
    most_numbers: int = 12_000_000  # in the joint covariances that are held at once (cost)
    noise_spread: float = 2.0  # of the logarithm of a noise level about its prior's median (prior)
    least_noise: tuple[float, float] = (1e-5, 3e-4)  # m and rad, of any sensor, and of a radio (prior)
    # of its prior that a process noise may fall to; an IMU's, and odometry's beside it (data)
    least_shares: tuple[float, float] = (0.003, 0.25)
    least_speeds: tuple[float, float] = (0.5, 0.1)  # m/s and rad/s, the spreads at the start (prior)
    # at which another clock or motion is screened (cost)
    noise_factors: tuple[float, ...] = (1.3, 0.8, 0.4, 0.12)
    motion_factors: tuple[float, ...] = (1, 3, 10)  # on the solved process noise, for a filter (data)
    least_left: float = 0.05  # of a noise's variance, that one change is trusted to leave (data)
    level_slope: float = 0.05  # odometry that climbs or tilts more is not level (prior)
    calibrated_height_std: float = 0.02  # m (prior)
    lag_step: float = 0.02  # s, of the differences by a lag; over less, a stream's noise would count (data)
    lag_rounds: int = 4  # of its fit (cost)
    noise_rounds: int = 16  # of its fit (cost)
    noise_tolerance: float = 0.1  # evidence gained in a round, below which it is the last (cost)
    iterations: int = 12  # of a solve (cost)
    # χ² for each step, that the last iteration saves: a hundredth of a deviation (cost)
    tolerance: float = 1e-4
    most_changes: int = 7  # to a model (cost)
    lag_std: float = 0.1  # s, of a stream's clock, unless it is far off (prior)
    range_scale: float = 0.03  # by which ranges read long (prior)
    most_scale: float = 0.1  # of any radio; a larger one is a mistake (prior)
    # times a state's cost where errors last, that a rarity costs more: it must halve the noise (prior)
    rare_cost: float = 4.0
    stretches: int = 6  # of a recording, that are each asked for the links' offsets (data)
    half_repeats: float = 5.0  # ranges that are worth one to those offsets, if half the noise lasts (data)
    # times that, for a clock that wanders near zero, or for link offsets that differ from stretch to stretch (data)
    great_rarity: float = 3.0
    two_way_offset: float = (
        15.0  # m, up to which an offset is a two-way radio's delay, and not a clock's (prior)
    )
    unseen_slow: float = (
        3.5  # by how much more errors that last mislead those offsets than the stretches show (data)
    )
    lone_offset: float = 0.3  # m, by which a lone anchor's ranges do (prior)
    most_angle_bias: float = 0.1  # rad (prior)
    state_cost: float = 5.0  # evidence that a further unknown must gain: odds of 150 to 1 (prior)
    cost_if_white: float = 0.01  # and for each value, since no model is exact (data)
    cost_if_correlated: float = 0.13  # where errors last it must explain a quarter of the variance (data)
    # variance that a track takes up of a time-correlated error, ÷ what it leaves (data)
    unseen_errors: float = 4.0
    lone_widening: float = 3.0  # of the ranges' noise, where too few anchors check a stream (data)
    lone_rate: float = 20.0  # Hz on a link, up to which that widening is enough (data)
    widening_cost: float = 25.0  # a stream's bias must lie seven deviations off to widen its prior (data)
    poor_stream: float = 3.0  # times its prior's noise, from which a stream may be on another clock (data)
    # on a solved constant's variance, since the filter sees the data again (data)
    known_inflation: float = 4.0
    lost_share: float = 0.2  # of steps that contradict a stream's track before restarts are tried (data)
    patiences: tuple[int, ...] = (5, 2)  # steps before a restart (data)

    # Position fixes
    farthest_fix: tuple[float, float] = (600.0, 1e5)  # s and m from the paths; more is a mistake (prior)
    vertical_fix: float = 1.7  # a height's error ÷ a horizontal axis's, unless it is stated (prior)
    fix_memory: float = 60.0  # s, for which their slow errors last (prior)
    # of their accuracy, the least that is white and that is slow; a receiver smooths its own (data)
    least_fix_shares: tuple[float, float] = (0.03, 0.3)
    fix_spread: float = (
        0.7  # as ``noise_spread``, for slow errors, which show only beside other sensors (prior)
    )
    notable_fix: float = 2.0  # times their accuracy, beyond which an error or a climb counts (statistics)
    fix_shift: float = 300.0  # m, of another datum or frame (prior)
    first_fixes: tuple[int, float] = (
        5,
        3.0,
    )  # a start takes so many; paths within so many s add theirs (data)

    # Blocked paths
    density_ranges: int = 3000  # that their density is fitted to (cost)
    density_iterations: int = 15  # of that fit, in each round (cost)
    outlier_width: float = 3.0  # of the Cauchy density of gross errors, ÷ the noise (data)
    # Of the hazard and of the excess, the share that grows with the distance; and the spread of its logit (prior)
    growing_share: tuple[float, float] = (0.8, 1.5)
    independent_ranges: float = (
        200.0  # the most that a file is worth against that prior, since walls last (data)
    )
    most_hazard: float = 2.0  # at the median distance, where a seventh of the paths are then direct (prior)
    dense_hazard: float = (
        1.0  # at the median distance, of an office's walls; a fit also starts from this (data)
    )
    dense_excess: float = 0.2  # and from this share of the distance (data)
    blockage_cost: float = 0.08  # evidence for each range; with less, a gate does as well (data)
    direct_factors: tuple[float, ...] = (1, 0.4, 0.15)  # on the noise that a symmetric track leaves (data)
    calm_factors: tuple[float, ...] = (1, 0.3)  # and on its process noise (data)
    usual_clock_offset: float = 3.0  # that two-way ranges share, ÷ their noise (prior)
    wary_factors: tuple[float, ...] = (
        1,
        2,
        4,
    )  # on the hazard, for a filter that strays from the solved track (data)
    wide_cost: float = (
        0.5  # evidence for each range and each factor e by which two-way noise is unusual (data)
    )
    least_excess: float = 4.0  # ÷ the noise; a smaller one is noise and an offset (statistics)

    # Reflections
    # acceleration, turn, share of the direct paths' noise, and whether reflectors move (data)
    variants: tuple[tuple[float, float, float, bool], ...] = (
        (0.02, 0.01, 1, False),
        (0.15, 0.07, 1, False),
        (1, 0.4, 1, False),
        (0.05, 0.03, 0.5, False),
        (0.3, 0.15, 1, True),
    )
    long_gap: float = 1.5  # s; a shorter one is bridged as well by coasting (data)
    # s, from which one anchor's prediction is too loose to keep reflections out (data)
    long_step: float = 0.2
    fitted_paths: int = 800  # that their noise is chosen on (cost)
    # of sensors, motion: factor, steps (cost)
    reflection_grids: tuple[tuple[float, int], ...] = ((1.25, 5), (2.5, 3))
    worth_of_gaps: float = 0.5  # evidence on each direct path that bridging long gaps may cost (data)
    lost_epochs: int = 12  # with direct paths that a lost track misses (data)
    hypotheses: tuple[int, int] = (16, 128)  # least and most (cost)
    work: int = 100_000  # paths × variants × hypotheses, about a second's (cost)
    moving_cost: float = 10.0  # evidence that moving reflectors must gain (data)
    array_offset: float = math.radians(2)  # of a measured array's azimuths (prior)
    least_detour: float = 0.5  # m; a shorter path may have bounced anywhere along the direct one (data)
    reflected_redundancy: float = 0.7  # share of a direct path's errors that then shows in residuals (data)

    # Diagnostics
    draws: int = 32  # of time-correlated errors; half as many with reflections (cost)
    least_redundancy: float = 0.25  # share of the errors that residuals are taken to show (data)
    # of all ranges: times a link's, and at most so many m more (data)
    shared_error: tuple[float, float] = (5.0, 0.1)
    # a link's offset ÷ its noise; and the least (m), among several links of a site that is not calibrated (prior)
    usual_offset: tuple[float, float] = (0.7, 0.15)
    direct_weight: float = 0.4  # from which a range counts as direct (statistics)
    least_weight: float = 0.05  # of an alternative mode that counts (prior)
    # shares used, below which a track is doubtful, and bad (data)
    few_links: tuple[float, float] = (0.25, 0.1)
    against: tuple[float, float] = (0.35, 0.6)  # shares rejected, likewise (data)
    lost: float = 0.75  # share rejected in a stretch (data)
    wildest_angle_std: float = math.radians(25)  # (prior)
    wildest_scale: float = 0.15  # (prior)
    # noise of gyro, accelerometer, odometry (prior)
    wildest_streams: tuple[float, float, float] = (0.2, 2.0, 0.5)
    fastest: float = 150.0  # m/s, beyond any train (prior)
    notable_lag: float = 0.05  # s, from which a stream's lag is a finding (prior)
    fewest_values: int = 30  # in a file, to find the noise and check the fit (statistics)
    snapshots: int = 5  # on which other readings of a file are screened (cost)
    refits: int = 3  # of those (cost)
    decisive_gain: float = 0.1  # evidence for each value, from which a reading is surely right (data)
    fit_cost: float = 12.0  # evidence that the best of several anchors' moves may gain by chance (statistics)
    least_shift: float = 0.5  # m; a smaller one cannot be told from a link's bias (data)
    least_turn: float = math.radians(5)  # likewise (data)
    at_odds: float = 6.0  # horizontal NEES from which the truth is suspected (statistics)

    # Following a stream
    # s and rows that a start is sought in; and the most s to wait for the rows (data)
    start_window: tuple[float, int, float] = (1.0, 40, 10.0)
    # acceleration (m/s/√s) and turn (rad/s/√s) of each filter, from a robot at rest to a car or a hand (prior)
    paces: tuple[tuple[float, float], ...] = ((0.04, 0.1), (0.15, 0.3), (0.5, 0.3), (1.5, 1.5), (6.0, 1.0))
    # m, share and m: a two-way radio's offset, its scale, and each link's bias (data)
    usual_offsets: tuple[float, float, float] = (0.15, 0.02, 0.04)
    wider_noise: tuple[float, ...] = (1.0, 3.0, 9.0)  # factors at which a start is screened (cost)
    score_memory: float = 20.0  # s, over which filters are compared (data)
    misfit_memory: tuple[float, int] = (0.5, 20)  # s and links, whichever last longer (data)
    # share of links beyond one deviation that the noise is widened to, and its most pace by link and second (data)
    widening_rule: tuple[float, float, float] = (0.2, 0.02, 0.5)
    vertical_share: float = 0.3  # of the horizontal acceleration (prior)
    usual_blockage: tuple[float, float] = (
        0.4,
        0.15,
    )  # share of paths, and their excess ÷ the site's size (prior)
    revision: float = 0.25  # s between the times that the filters go back for late rows (cost)
    jump: float = 2.0  # s ahead, from which a row's time waits for the next row to bear it out (prior)
    longest_pause: float = 60.0  # s ahead, up to which a pause does so too (prior)
    # s beyond the lag, and rows in a row, that are too late where a clock was set back (prior)
    set_back: tuple[float, int] = (1.0, 20)
    # s and usual steps, beyond both of which a step is a gap (prior)
    gap: tuple[float, float] = (2.0, 10.0)

    # Calibration
    # of each recording's end; errors last, so epochs in between would be no test (data)
    held_share: float = 0.3
    sampled_links: int = 3000  # that choose the model for its first track, and for its figures (cost)
    truth_std: float = 0.005  # m and rad (prior)
    outlier_sigmas: float = 5.0  # (statistics)
    clock_offset: float = 3.0  # m, from which an offset is a clock's and not the site's (prior)
    helpful_share: float = 0.02  # of the held-back part's χ² that a group of corrections must save (data)
    most_repeats: float = 30.0  # measurements that one time-correlated error is taken to span (data)
    most_triples: int = 3000  # of anchors, that are tried as the frame (cost)
    notable_std: float = 0.1  # m, from which an anchor's place is noted as uncertain (prior)
    odometry_scale: float = 0.01  # by which odometry reads long, where it alone sets a site's size (prior)
    unsurveyed_scale: float = 0.05  # by which the ranges then read long (prior)
    anchor_rise: float = 3.0  # m, of an anchor that nobody surveyed above or below the device (prior)


TUNING = Tuning()
