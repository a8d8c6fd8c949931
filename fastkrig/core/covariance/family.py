"""Families of kernels, whose loops are each compiled when a program first needs them.

A program names a leaf's family by a number. Jitted code looks that number up in a table of
addresses, so it is compiled once for all kernels, and a new family makes nothing else recompile.
"""

import ctypes
import functools
import hashlib
import importlib
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from fastkrig.core.compiler.numba_internals import call_address, cgutils, compiled_address

FAMILIES: dict[int, "Family"] = {}


class Family:
    """A `definition` in one form, with the jitted function that does each routine for it.

    Each such function takes the family first, and can apply its formulas through that argument.
    One that annotates the argument as None is compiled once for all families.
    """

    def __init__(self, name: str, form: str, definition: Any, functions: Mapping[str, Any]) -> None:
        self.name = f"{name}_{form}"
        self.form = form
        self.definition = definition
        self.functions = functions
        # Equal in every process, so that programs can be pickled, and different after any edit.
        self.digest = hashlib.sha256(f"{self.name}{definition!r}".encode()).hexdigest()[:16]
        self.number = int(self.digest[:8], 16)
        # Whether a leaf depends on the difference of its two points alone.
        self.is_stationary = form in ("tensor", "radial")
        self._prepared: set[str] = set()
        FAMILIES[self.number] = self

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return family_of, (self.number,)

    @functools.cached_property
    def is_separable(self) -> bool:
        """Whether a leaf is the product of the same leaves on each of its inputs."""
        return self.form == "tensor" or (self.form == "radial" and self.definition.is_gaussian)

    def prepare(self, *routines: str) -> None:
        """Compile or load some routines now, where Ctrl-C can interrupt that."""
        if not self._prepared.issuperset(routines):
            if not self._prepared:
                self.definition.check(self.name)
            for name in self.functions.keys() & routines:
                _bind(self.number + _ROUTINES[name][0])
            self._prepared.update(routines)


def is_defined(number: int) -> bool:
    """Tell whether a family exists. An unpickled state may need one that nothing has imported."""
    if number not in FAMILIES:
        importlib.import_module("fastkrig.kernels.catalogue").import_all()
    return number in FAMILIES


def family_of(number: int) -> Family:
    if not is_defined(number):
        raise KeyError(_MISSING)
    return FAMILIES[number]


class FamilyType(types.Dummy):
    """The type of a family in jitted code, which has no value."""

    def __init__(self, family: Family) -> None:
        self.number = family.number
        super().__init__(f"{family.name}_{family.digest}")


register_model(FamilyType)(models.OpaqueModel)

# A hash table of (key, address) pairs. A key is a routine's number plus a family's.
_SLOTS = 4096
_TABLE = (ctypes.c_int64 * 2 * _SLOTS)()
_ROUTINES: dict[str, list[int]] = {}
_SIGNATURES: dict[int, tuple[str, tuple[Any, ...]]] = {}
_PLACES: dict[int, int] = {}
_KEYS: dict[int, int] = {}


def _bind(key: int) -> int:
    """Return the address of a family's routine, which the table holds from then on."""
    if key not in _PLACES:
        family = FAMILIES[key % 2**32]
        name, arguments = _SIGNATURES[key - family.number]
        function = family.functions[name]
        is_shared = function.py_func.__annotations__["family"] is None
        family_type = types.none if is_shared else FamilyType(family)
        address = compiled_address(function, (family_type, *arguments))
        slot = key % _SLOTS
        while _KEYS.setdefault(slot, key) != key:  # atomic, so threads need no lock
            slot = (slot + 1) % _SLOTS
        _TABLE[slot][1] = address
        _TABLE[slot][0] = key
        _PLACES[key] = slot
    return _TABLE[_PLACES[key]][1]


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
def _bind_for_jitted_code(key: int, address: Any) -> None:
    """Serve a program that was not prepared in this process, such as an unpickled state's."""
    if is_defined(key % 2**32):
        address[0] = _bind(key)


llvm.add_symbol("fastkrig_routines", ctypes.addressof(_TABLE))
llvm.add_symbol("fastkrig_bind", ctypes.cast(_bind_for_jitted_code, ctypes.c_void_p).value)
_MISSING = (
    "A kernel's compiled loops are missing: their compilation was interrupted, or the model was "
    "pickled by another version of fastkrig. Try again, or load the model from a saved file."
)


def _look_up(context: Any, builder: Any, key: Any) -> Any:
    """Emit the search of the table, and the call to Python where it has no entry."""
    integer = ir.IntType(64)
    module = builder.module
    table = module.globals.get("fastkrig_routines") or ir.GlobalVariable(
        module, ir.ArrayType(ir.ArrayType(integer, 2), _SLOTS), "fastkrig_routines"
    )
    slot = cgutils.alloca_once_value(builder, key)
    address = cgutils.alloca_once(builder, integer)
    probe = builder.append_basic_block("probe")
    done = builder.append_basic_block("probed")
    builder.branch(probe)
    builder.position_at_end(probe)
    place = builder.and_(builder.load(slot), integer(_SLOTS - 1))
    found, stored = (
        builder.load_atomic(builder.gep(table, [integer(0), place, integer(i)]), "acquire", 8)
        for i in range(2)
    )
    is_found = builder.icmp_signed("==", found, key)
    builder.store(builder.select(is_found, stored, integer(0)), address)
    builder.store(builder.add(place, integer(1)), slot)
    builder.cbranch(builder.or_(is_found, cgutils.is_null(builder, found)), done, probe)
    builder.position_at_end(done)
    with builder.if_then(cgutils.is_null(builder, builder.load(address)), likely=False):
        kind = ir.FunctionType(ir.VoidType(), [integer, address.type])
        builder.call(cgutils.get_or_insert_function(module, kind, "fastkrig_bind"), [key, address])
        with builder.if_then(cgutils.is_null(builder, builder.load(address)), likely=False):
            context.call_conv.return_user_exc(builder, RuntimeError, (_MISSING,))
    return builder.load(address)


def routine(name: str, *signatures: Any) -> Callable[[int, tuple[Any, ...]], Any]:
    """Return `call(number, arguments)`, by which jitted code calls a family's function `name`.

    The first of the signatures that takes the arguments is used.
    """
    numbers = [zlib.crc32(f"{name}{i}".encode()) >> 1 << 32 for i in range(len(signatures))]
    _ROUTINES[name] = numbers
    _SIGNATURES.update({n: (name, s.args) for n, s in zip(numbers, signatures, strict=True)})

    @intrinsic
    def call(typing: Any, family: Any, arguments: Any) -> Any:
        for number, signature in zip(numbers, signatures, strict=True):
            wanted = types.BaseTuple.from_types(signature.args)
            if typing.can_convert(arguments, wanted):
                return signature.return_type(types.int64, wanted), emitter(number, signature)
        return None

    def emitter(number: int, signature: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _look_up(context, builder, builder.add(values[0], values[0].type(number)))
            arguments = [context.get_dummy_value(), *cgutils.unpack_tuple(builder, values[1])]
            whole = signature.return_type(types.none, *signature.args)
            return call_address(context, builder, address, whole, arguments)

        return emit

    return call
