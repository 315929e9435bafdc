from dataclasses import dataclass


@dataclass(frozen=True)
class Live:
    # Following a stream
    # s and rows that a start is sought in; and the most s to wait for the rows (data)
    start_window: tuple[float, int, float] = (1.0, 40, 10.0)
    # acceleration (m/s/√s) and turn (rad/s/√s) of each filter, from a robot at rest to a car or a hand (prior)
    paces: tuple[tuple[float, float], ...] = ((0.04, 0.1), (0.15, 0.3), (0.5, 0.3), (1.5, 1.5), (6.0, 1.0))
    # m, share and m: a two-way radio's offset, its scale, and each link's bias (prior)
    usual_offsets: tuple[float, float, float] = (0.2, 0.02, 0.05)
    wider_noise: tuple[float, ...] = (1.0, 3.0, 9.0)  # factors at which a start is screened (cost)
    score_memory: float = 20.0  # s, over which filters are compared (data)
    misfit_memory: tuple[float, int] = (0.5, 20)  # s and links, whichever last longer (data)
    # share of links beyond one deviation that the noise is widened to, and its pace for each link (data)
    widening_rule: tuple[float, float] = (0.2, 0.02)
    revision: float = 0.25  # s between the times that the filters go back for late rows (cost)
    jump: float = 2.0  # s ahead, from which a row's time waits for the next row to bear it out (prior)
    longest_pause: float = 60.0  # s ahead, up to which a pause does so too (prior)
    # s beyond the lag, and rows in a row, that are too late where a clock was set back (prior)
    set_back: tuple[float, int] = (1.0, 20)
    # s and usual steps, beyond both of which a step is a gap (prior)
    gap: tuple[float, float] = (2.0, 10.0)


LIVE = Live()
