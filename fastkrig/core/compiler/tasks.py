"""How serial workers share a job: each takes the next numbered task until none is left.

`tickets` holds the next task's number and the number to stop at. A task may wait for earlier
ones only. Those are always in some running worker's hands, so any number of workers finishes.
"""

import ctypes
import sys
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from fastkrig.core.compiler.jit import Indices, inner
from fastkrig.core.compiler.numba_internals import RefType, cgutils, iternext_impl

if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
llvm.add_symbol("fastkrig_yield", ctypes.cast(_system_yield, ctypes.c_void_p).value)
_yield_processor = types.ExternalFunction("fastkrig_yield", types.int32())


@intrinsic
def fetch_and_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to a counter atomically, publish earlier writes, and return its former value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [args[1]]), args[2], "acq_rel")

    return types.int64(counters, types.int64, types.int64), emit


class _Tasks(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Tasks", types.int64)


register_model(_Tasks)(models.OpaqueModel)


@intrinsic
def tasks(_: Any, tickets: Any) -> Any:
    """Iterate over the numbers of the tasks that fall to this worker."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.bitcast(data, cgutils.voidptr_t)

    return _Tasks()(tickets), emit


@lower_builtin("iternext", _Tasks)
@iternext_impl(RefType.UNTRACKED)
def _take_task(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    integer = ir.IntType(64)
    tickets = builder.bitcast(args[0], integer.as_pointer())
    task = builder.atomic_rmw("add", tickets, integer(1), "monotonic")
    stop = builder.load(builder.gep(tickets, [integer(1)]))
    result.set_valid(builder.icmp_signed("<", task, stop))
    result.yield_(task)


@inner
def wait_for(counters: Indices, index: int, value: int) -> None:
    """Return once a counter has reached a value."""
    while fetch_and_add(counters, index, 0) < value:
        _yield_processor()
