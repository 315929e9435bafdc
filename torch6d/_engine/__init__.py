"""Turns PyTorch functions and loops around them into kernels for the CPU and CUDA, with backward passes.

It knows nothing of filters or radio. A function is traced to ATen operators (``_trace``), lowered to scalars
(``_lowering``, ``_graph``) and printed as C++ (``_stage``). A ``Program`` puts such stages in loops, ``_source``
prints those forwards and backwards, and a ``Kernel`` compiles and launches them.
"""

from torch6d._engine._compiler import compile_for_cuda
from torch6d._engine._jacobian import linearize
from torch6d._engine._kernel import Kernel, is_by_thread, one_track_a_thread
from torch6d._engine._memory import Index, Rows, View, triangle
from torch6d._engine._program import Program
from torch6d._engine._trace import Tape, Untraceable, build_apart, substituting, trace

__all__ = [
    "Index",
    "Kernel",
    "Program",
    "Rows",
    "Tape",
    "Untraceable",
    "View",
    "build_apart",
    "compile_for_cuda",
    "is_by_thread",
    "linearize",
    "one_track_a_thread",
    "substituting",
    "trace",
    "triangle",
]
