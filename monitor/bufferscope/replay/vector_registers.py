"""Vector registers for a loop that is written for LLVM, with numpy's operators.

numba leaves a loop over four lanes as scalar code. These operations name no processor's own
instructions, so LLVM makes of them whatever this one has.
"""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir

LANES = 4
INDEX = ir.IntType(64)
FLOATS, INTS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(INDEX, LANES)
_LANE = ir.IntType(32)


@dataclass(frozen=True)
class Vector:
    """A value in each lane. Each operation on it is written to `code`."""

    code: Any
    value: Any

    @staticmethod
    def of(code: Any, values: list[Any]) -> "Vector":
        vector = ir.Constant(ir.VectorType(values[0].type, LANES), ir.Undefined)
        for lane, value in enumerate(values):
            vector = code.insert_element(vector, value, _LANE(lane))
        return Vector(code, vector)

    @staticmethod
    def full(code: Any, value: Any) -> "Vector":
        return Vector.of(code, [value] * LANES)

    @staticmethod
    def load(code: Any, pointer: Any) -> "Vector":
        kind = ir.VectorType(pointer.type.pointee, LANES)
        return Vector(code, code.load(code.bitcast(pointer, kind.as_pointer()), align=8))

    def store(self, pointer: Any) -> None:
        self.code.store(self.value, self.code.bitcast(pointer, self.value.type.as_pointer()), 8)

    def __getitem__(self, lane: int) -> Any:
        return self.code.extract_element(self.value, _LANE(lane))

    def __add__(self, other: "Vector") -> "Vector":
        add = self.code.fadd if self.value.type == FLOATS else self.code.add
        return Vector(self.code, add(self.value, other.value))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fsub(self.value, other.value))

    def __gt__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fcmp_ordered(">", self.value, other.value))

    def __le__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fcmp_ordered("<=", self.value, other.value))

    def where(self, chosen: "Vector", other: "Vector | None" = None) -> "Vector":
        """`chosen` in the lanes where this comparison holds, and `other` or 0 in the rest."""
        rest = ir.Constant(chosen.value.type, None) if other is None else other.value
        return Vector(self.code, self.code.select(self.value, chosen.value, rest))

    def at_least(self, other: "Vector") -> "Vector":
        return (self > other).where(self, other)

    def at_most(self, other: "Vector") -> "Vector":
        return (other > self).where(self, other)

    def ones(self) -> "Vector":
        """1 where this comparison holds, else 0."""
        return Vector(self.code, self.code.zext(self.value, INTS))

    def leading_bits(self, dropped: int) -> "Vector":
        bits = self.code.bitcast(self.value, INTS)
        return Vector(self.code, self.code.lshr(bits, ir.Constant(INTS, dropped)))

    def picked(self, other: "Vector", lanes: list[int]) -> "Vector":
        """Some lanes of both, where those of `other` are numbered after this one's."""
        order = ir.Constant(ir.VectorType(_LANE, LANES), lanes)
        return Vector(self.code, self.code.shuffle_vector(self.value, other.value, order))


def transposed(rows: list[Vector]) -> list[Vector]:
    halves = [
        [rows[row].picked(rows[row + 2], lanes) for row in (0, 1)]
        for lanes in ([0, 1, 4, 5], [2, 3, 6, 7])
    ]
    return [one.picked(two, lanes) for one, two in halves for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])]
