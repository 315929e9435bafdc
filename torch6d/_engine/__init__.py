"""Turns PyTorch functions and loops around them into kernels for the CPU and CUDA, with backward passes.

It knows nothing of filters or radio. A function is traced to ATen operators (``_trace``), lowered to scalars
(``_lowering``, ``_graph``) and printed as C++ (``_stage``). A ``Program`` puts such stages in loops, ``_source``
prints those forwards and backwards, ``_store`` keeps that text, and a ``Kernel`` compiles and launches it. A
``Routine`` is a kernel for a batch of independent items, and ``batched`` makes one of a plain function; a
``Recurrence`` also goes along steps. A user's model goes through ``_network``, which turns wide tensors into loops.
A ``Launch`` is a kernel's table kept for many calls, and a ``Guard`` tells whether what was traced has changed.
"""

from torch6d._engine._compiler import compile_for_cuda
from torch6d._engine._devices import apart, first_use, piece_size, upload
from torch6d._engine._guard import Guard, Guarded
from torch6d._engine._jacobian import linearize
from torch6d._engine._kernel import Kernel, by_track, is_by_thread, one_track_a_thread
from torch6d._engine._launch import Launch, address_of, block_layout
from torch6d._engine._machine import EagerMachine, KernelMachine, Machine
from torch6d._engine._memory import Index, Rows, View, triangle
from torch6d._engine._network import write_model
from torch6d._engine._program import Program
from torch6d._engine._random import RandomStream
from torch6d._engine._recurrence import Recurrence
from torch6d._engine._routine import KERNELS, Routine, batched, kernel_policy, wants_kernel
from torch6d._engine._trace import Tape, Untraceable, build_apart, substituting, trace
from torch6d._engine._wide import Weights

__all__ = [
    "KERNELS",
    "EagerMachine",
    "Guard",
    "Guarded",
    "Index",
    "Kernel",
    "KernelMachine",
    "Launch",
    "Machine",
    "Program",
    "RandomStream",
    "Recurrence",
    "Routine",
    "Rows",
    "Tape",
    "Untraceable",
    "View",
    "Weights",
    "address_of",
    "apart",
    "batched",
    "block_layout",
    "build_apart",
    "by_track",
    "compile_for_cuda",
    "first_use",
    "is_by_thread",
    "kernel_policy",
    "linearize",
    "one_track_a_thread",
    "piece_size",
    "substituting",
    "trace",
    "triangle",
    "upload",
    "wants_kernel",
    "write_model",
]
