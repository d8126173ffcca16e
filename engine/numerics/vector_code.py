"""Loops over vectors of doubles, written as Python expressions and compiled for this processor.

LLVM compiles one in some tens of milliseconds, so nothing is cached on disk and no compiler
is needed. The compiled function runs without the interpreter's lock.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from engine.errors import PlatformError

# Results below 2^-332 = 1e-100 are 0, so that their products are never slow subnormals.
LEAST_EXPONENT = -332.0
# e^x is 2 to the power x times this.
LOG2_E = math.log2(math.e)
# A double keeps its exponent above so many bits of fraction.
_FRACTION_BITS = 52
# Adding this leaves the nearest integer in the low bits.
_ROUNDER = 1.5 * 2**_FRACTION_BITS
# (2^r - 1) / r for |r| <= 1 / 2, to rounding error: 16 terms of Taylor's series, economised to 10
# by way of Chebyshev's polynomials.
_SERIES: list[float] = (
    Polynomial([math.log(2) ** power / math.factorial(power) for power in range(1, 17)])
    .convert(kind=Chebyshev, domain=[-0.5, 0.5])
    .truncate(10)
    .convert(kind=Polynomial)
    .coef.astype(float)
    .tolist()
)
# A vector spans so many registers. The processor overlaps their work, which hides its latency.
REGISTERS_IN_A_VECTOR = 4
_DOUBLE = ir.DoubleType()
_INTEGER = ir.IntType(64)
_compiling = threading.Lock()

Operand: TypeAlias = "Value | float"


def check_executable_memory() -> None:
    """LLVM does not report this itself, and the first call of a loop would crash."""
    try:
        llvm.check_jit_execution()
    except OSError:
        raise PlatformError(
            "This process may not make memory executable, which the engine's compiled loops need. "
            "Allow it, in systemd's MemoryDenyWriteExecute, SELinux's execmem or seccomp."
        ) from None


@cache
def _features() -> str:
    """The processor's own, less AVX-512 where NumPy was told to leave it out."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    in_numpy = np.show_config(mode="dicts").get("SIMD Extensions", {})
    if "X86_V4" not in (*in_numpy.get("baseline", ()), *in_numpy.get("found", ())):
        features.update({name: False for name in features if name.startswith(("avx512", "avx10"))})
    return str(features.flatten())


@cache
def lanes() -> int:
    """The doubles in one vector."""
    for extension, doubles_in_a_register in (("+avx512f", 8), ("+avx", 4)):
        if extension in _features():
            return REGISTERS_IN_A_VECTOR * doubles_in_a_register
    return REGISTERS_IN_A_VECTOR * 2


class Value:
    """An integer or a vector. Arithmetic on it emits instructions."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code = code
        self.raw = raw

    def _with(self, operation: str, other: Operand) -> "Value":
        builder = self.code.builder
        right = self.code.raw(other, self.raw.type)
        if self.raw.type == _INTEGER:
            return Value(self.code, getattr(builder, operation)(self.raw, right))
        # Only contraction into multiply-adds is allowed: reordering would undo the rounding in exp.
        return Value(
            self.code, getattr(builder, f"f{operation}")(self.raw, right, flags=["contract"])
        )

    def __add__(self, other: Operand) -> "Value":
        return self._with("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self._with("sub", other)

    def __mul__(self, other: Operand) -> "Value":
        return self._with("mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        """Of vectors only."""
        return self._with("div", other)

    def reciprocal(self) -> "Value":
        """Of vectors only."""
        return Value(self.code, self.code.vector(1.0)) / self


class Memory:
    """An array of doubles."""

    def __init__(self, code: "Code", pointer: Any) -> None:
        self.code = code
        self.pointer = pointer

    def _at(self, index: Operand) -> Any:
        return self.code.builder.gep(
            self.pointer, [self.code.raw(index, _INTEGER)], source_etype=_DOUBLE
        )

    def repeated(self, index: Operand) -> Value:
        """One entry in every lane."""
        builder = self.code.builder
        entry = builder.load(self._at(index), typ=_DOUBLE)
        first = builder.insert_element(self.code.vector(ir.Undefined), entry, _INTEGER(0))
        zeros = ir.VectorType(ir.IntType(32), lanes())(None)
        return Value(self.code, builder.shuffle_vector(first, first, zeros))

    def __getitem__(self, index: Operand) -> Value:
        return Value(
            self.code, self.code.builder.load(self._at(index), align=8, typ=self.code.vector)
        )

    def __setitem__(self, index: Operand, value: Value) -> None:
        self.code.builder.store(value.raw, self._at(index), align=8)

    def add(self, index: Operand, value: Value) -> None:
        self[index] = self[index] + value

    def add_sum_of_lanes(self, index: Operand, value: Value) -> None:
        """Adds all the vector's lanes to one entry."""
        builder = self.code.builder
        name = f"llvm.vector.reduce.fadd.v{lanes()}f64"
        function = self.code.intrinsic(name, _DOUBLE, [_DOUBLE, self.code.vector])
        entry = builder.load(self._at(index), typ=_DOUBLE)
        # "reassoc" lets the lanes be added in pairs, which is quicker than one after another.
        total = builder.call(function, [entry, value.raw], fastmath=["reassoc"])
        builder.store(total, self._at(index))


class Total:
    """A running sum of vectors, from 0."""

    def __init__(self, code: "Code") -> None:
        self.code = code
        with code.builder.goto_entry_block():
            self._place = code.builder.alloca(code.vector)
        code.builder.store(code.vector(None), self._place)

    @property
    def value(self) -> Value:
        return Value(self.code, self.code.builder.load(self._place, typ=self.code.vector))

    def add(self, term: Value) -> None:
        self.code.builder.store((self.value + term).raw, self._place)


class Code:
    """The body of one function of so many arrays, followed by so many integers."""

    def __init__(self, arrays: int, integers: int) -> None:
        self.module = ir.Module()
        self.vector = ir.VectorType(_DOUBLE, lanes())
        signature = ir.FunctionType(
            ir.VoidType(), [ir.PointerType()] * arrays + [_INTEGER] * integers
        )
        function = ir.Function(self.module, signature, "run")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arrays = [Memory(self, pointer) for pointer in function.args[:arrays]]
        self.integers = [Value(self, integer) for integer in function.args[arrays:]]

    def raw(self, operand: Operand, kind: Any) -> Any:
        return operand.raw if isinstance(operand, Value) else kind(operand)

    @contextmanager
    def loop(self, start: Operand, stop: Value, step: int = 1) -> Iterator[Value]:
        """Repeats what is emitted within, for each index from `start` up to `stop`."""
        builder = self.builder
        before = builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.phi(_INTEGER)
        index.add_incoming(self.raw(start, _INTEGER), before)
        builder.cbranch(builder.icmp_signed("<", index, stop.raw), body, after)
        builder.position_at_end(body)
        yield Value(self, index)
        index.add_incoming(builder.add(index, _INTEGER(step)), builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def minimum(self, first: Value, second: Value) -> Value:
        """Of two integers."""
        less = self.builder.icmp_signed("<", first.raw, second.raw)
        return Value(self, self.builder.select(less, first.raw, second.raw))

    def maximum(self, first: Value, second: Value) -> Value:
        """Of two vectors."""
        more = self.builder.fcmp_ordered(">", first.raw, second.raw)
        return Value(self, self.builder.select(more, first.raw, second.raw))

    def only_where(self, left: Value, relation: str, right: Operand, value: Value) -> Value:
        """`value` in the lanes where the relation holds, and 0 in the others."""
        holds = self.builder.fcmp_ordered(relation, left.raw, self.raw(right, self.vector))
        return Value(self, self.builder.select(holds, value.raw, self.vector(None)))

    def intrinsic(self, name: str, result: Any, arguments: list[Any]) -> Any:
        """One of LLVM's own functions, which is declared on its first use."""
        declared = self.module.globals.get(name)
        return declared or ir.Function(self.module, ir.FunctionType(result, arguments), name)

    def _of_vectors(self, operation: str, *arguments: Value) -> Value:
        name = f"llvm.{operation}.v{lanes()}f64"
        function = self.intrinsic(name, self.vector, [self.vector] * len(arguments))
        return Value(self, self.builder.call(function, [each.raw for each in arguments]))

    def sqrt(self, x: Value) -> Value:
        return self._of_vectors("sqrt", x)

    def absolute(self, x: Value) -> Value:
        return self._of_vectors("fabs", x)

    def signed(self, size: Value, *, like: Value) -> Value:
        """|size| with the sign of `like`."""
        return self._of_vectors("copysign", size, like)

    def exp(self, x: Value) -> Value:
        """For x <= 0."""
        return self.exp2(x * LOG2_E)

    def exp2(self, x: Value) -> Value:
        """2^x = 2^n 2^r for x <= 0, with n whole, |r| <= 1 / 2, and 2^r by a polynomial."""
        builder = self.builder
        bits = ir.VectorType(_INTEGER, lanes())
        rounded = x + _ROUNDER
        r = x - (rounded - _ROUNDER)
        series = r * _SERIES[-1]
        for coefficient in _SERIES[-2::-1]:
            series = (series + coefficient) * r
        # Multiplying by 2^n is adding n to the bits of the exponent.
        exponent = builder.shl(builder.bitcast(rounded.raw, bits), bits(_FRACTION_BITS))
        scaled = builder.add(builder.bitcast((series + 1.0).raw, bits), exponent)
        return self.only_where(
            x, ">", LEAST_EXPONENT, Value(self, builder.bitcast(scaled, self.vector))
        )

    def compile(self) -> Callable[..., None]:
        """The function, which takes each array by its address."""
        check_executable_memory()
        self.builder.ret_void()
        kinds = [ctypes.c_void_p] * len(self.arrays) + [ctypes.c_int64] * len(self.integers)
        with _compiling:
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(llvm.get_host_cpu_name(), _features(), jit=True)
            module = llvm.parse_assembly(str(self.module))
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()  # totals go from memory to registers
            passes.run(
                module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
            )
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            function = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address("run"))
        vars(function)["engine"] = engine  # which owns the machine code
        return function
