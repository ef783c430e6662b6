"""A CasADi SX function as a straight-line C99 function in one precision.

CasADi's own generator keeps double literals and double maths routines when asked for float.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from fermsense.core.graph import interpret

Precision = Literal["single", "double"]

_LIBRARY = "exp log log1p expm1 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf floor ceil fabs"
_LIBRARY_OF_TWO = "pow fmin fmax fmod atan2 hypot copysign"
_TEMPLATES = {
    "assign": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "{0} + {0}",
    "inv": "{one} / {0}",
    "lt": "{0} < {1} ? {one} : {zero}",
    "le": "{0} <= {1} ? {one} : {zero}",
    "eq": "{0} == {1} ? {one} : {zero}",
    "ne": "{0} != {1} ? {one} : {zero}",
    "not": "{0} == {zero} ? {one} : {zero}",
    "and": "{0} != {zero} && {1} != {zero} ? {one} : {zero}",
    "or": "{0} != {zero} || {1} != {zero} ? {one} : {zero}",
    "if_else_zero": "{0} != {zero} ? {1} : {zero}",
    "sign": "{0} < {zero} ? -{one} : {0} > {zero} ? {one} : {0}",
    "constpow": "pow{f}({0}, {1})",
    **{name: name + "{f}({0})" for name in _LIBRARY.split()},
    **{name: name + "{f}({0}, {1})" for name in _LIBRARY_OF_TWO.split()},
}


@dataclass(frozen=True)
class Dialect:
    """How one precision spells its type, its literals and its maths routines."""

    precision: Precision

    @property
    def real(self) -> str:
        return "float" if self.precision == "single" else "double"

    @property
    def suffix(self) -> str:
        return "f" if self.precision == "single" else ""

    def literal(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = np.float32(value) if self.precision == "single" else np.float64(value)
        if math.isnan(rounded):
            return f"({self.real})NAN"
        if math.isinf(rounded):
            return f"({self.real})INFINITY" if rounded > 0 else f"(-({self.real})INFINITY)"
        text = f"{rounded!s}{self.suffix}"
        return f"({text})" if text.startswith("-") else text


@dataclass(frozen=True)
class Struct:
    """A C type that holds a vector's entries in named fields."""

    type: str
    fields: Sequence[str]


def c_function(name: str, function: ca.Function, dialect: Dialect, structs: Mapping[str, Struct] | None = None) -> str:
    """`static void name(const real *in..., real *out...)`. A result may share its array with an argument.

    An argument named in `structs` is a pointer to that struct instead.
    """
    structs = structs or {}
    lines: list[str] = []
    words = {"one": dialect.literal(1), "zero": dialect.literal(0), "f": dialect.suffix}

    def declare(expression: str) -> str:
        lines.append(f"const {dialect.real} v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def emitter(template: str) -> Callable[..., str]:
        return lambda *operands: declare(template.format(*operands, **words))

    arguments = [
        [
            f"{port}[0].{structs[port].fields[k]}" if port in structs else f"{port}[{k}]"
            for k in range(function.nnz_in(port))
        ]
        for port in function.name_in()
    ]
    operations = {operation: emitter(template) for operation, template in _TEMPLATES.items()}
    results = interpret(function, arguments, dialect.literal, operations)
    # Every argument is read before any result is stored, which is what lets the two share an array.
    results = [[declare(value) if "[" in value else value for value in values] for values in results]
    for port, values in zip(function.name_out(), results, strict=True):
        lines += [f"{port}[{k}] = {value};" for k, value in enumerate(values)]

    ports = [f"const {structs[port].type if port in structs else dialect.real} *{port}" for port in function.name_in()]
    ports += [f"{dialect.real} *{port}" for port in function.name_out()]
    body = "\n    ".join(lines)
    every_port = (*function.name_in(), *function.name_out())
    unused = "".join(f"(void){port};\n    " for port in every_port if f"{port}[" not in body)
    return f"static void {name}({', '.join(ports)})\n{{\n    {unused}{body}\n}}\n"
