"""NumPy's PCG64 inside a kernel, so that a kernel draws what a seed gives on the host."""

from functools import cache
from importlib.resources import files

from torch6d._engine._memory import Index, Rows
from torch6d._engine._program import Program

# The state and the increment have two words each; then comes the last output.
_STATE_CELLS = 5


@cache
def _generator() -> str:
    return files(__package__).joinpath("pcg64.h").read_text(encoding="utf-8")


class RandomStream:
    """A generator for each track, whose outputs are cut into quarters of 16 bits. Cells must be float64.

    Args:
        seeds: the name of an int64 array ``[4]``, the words that ``numpy.random.PCG64`` takes from its seed sequence.
        skipped: that of an int64 array ``[]``, how many outputs lie before this step's first.
    """

    CHOICES = 4096

    def __init__(self, program: Program, seeds: str, skipped: str) -> None:
        self._program, self._state = program, program.new(_STATE_CELLS)
        body = f"{_generator()}\nPcg::seek(seeds, skipped, track, tracks, step, state);"
        program.native(body, {"seeds": seeds, "skipped": skipped}, state=self._state)

    def choose(self, table: str, first: Index | int, count: Index, target: Rows) -> None:
        """Fill ``target`` with ``count`` rows of a float64 array ``[CHOICES, 2]``, each picked by a quarter's low bits.

        ``first`` is how many quarters this step has used so far.
        """
        body = f"{_generator()}\nPcg::choose(choices, first, count, state, target);"
        self._program.native(
            body, {"choices": table}, first=first, count=count, state=self._state, target=target[0]
        )
