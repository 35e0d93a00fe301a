"""The parser of formulas, and the parameters whose names it resolves."""

import cmath
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.callables import NamedFunction
from gpuicwf.formula.dimensions import check_dimensions
from gpuicwf.formula.expression import COMPARISONS, TIME, Node
from gpuicwf.formula.families import SUMS, Family, Sums
from gpuicwf.formula.functions import CONSTANTS, FUNCTIONS, INFINITE
from gpuicwf.formula.operators import check_operators
from gpuicwf.formula.ranges import AXIS_NAMES
from gpuicwf.formula.text import NUMBER, as_python, quoted
from gpuicwf.formula.tokens import LONGEST_NAME, Token, Tokens
from gpuicwf.formula.units import (
    DIMENSIONS,
    PURE,
    SPEED_OF_LIGHT,
    Dimension,
    Unit,
    overrules_a_name,
    unit_at,
    unknown_unit,
)

DEEPEST = 60
LARGEST_EXPONENT = 1000
# Each built-in operator's number of arguments.
OPERATOR_ARGUMENTS = {"momentum": 1, "kinetic": 1, "transition": 3, "delta": 1}


class Variable(NamedTuple):
    """A variable's `dimension` unless it is a length, and its number of `levels` unless it is continuous."""

    dimension: Dimension | None = None
    levels: int = 0


class Parameters(dict[str, float]):
    """A system's numerical parameters in atomic units. Its callables and tables are in `functions`.

    Those of them that are in `matrices` are operators, whose `description` is the matrix.
    """

    def __init__(self, numbers: Mapping[str, float]) -> None:
        super().__init__(numbers)
        self.functions: dict[str, NamedFunction] = {}
        self.matrices: set[str] = set()
        # For each parameter with a unit: its dimension if known, and the power of an intensity in it.
        self.dimensions: dict[str, tuple[Dimension | None, float]] = {}
        # How tables and formulas were read, where the user might have meant something else.
        self.notes: list[str] = []

    def note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]

    @classmethod
    def of(cls, given: Mapping[str, float]) -> "Parameters":
        return given if isinstance(given, cls) else cls(given)

    def describe(self) -> dict[str, Any]:
        return self | {name: function.description for name, function in self.functions.items()}


def parse(
    text: str,
    variables: Collection[str],
    parameters: Mapping[str, float],
    what: str,
    dimension: str | None = "any",
    families: Mapping[str, Family] | None = None,
    check: bool = True,
    walls: bool = False,
    operators: bool = False,
    shown: Mapping[str, Sequence[int]] | None = None,
) -> Node:
    """The tree of `text`, with parameters and units replaced by their values and sums expanded.

    `what` names it in messages. Its units must give `dimension`: "any" admits all, and None no unit.
    `variables` may map each name to a `Variable`. `walls` admits `inf`, and `operators` those. Both
    together make a potential, which may hold the time. `shown` is as in `Sums`.
    """
    tokens = Tokens(text, what)
    parser = _Parser(tokens, variables, Parameters.of(parameters), Sums(families or {}, what, shown))
    parser.admits_operators, parser.admits_time = operators, operators and walls
    try:
        tree = parser.formula()
        if check and (tree.has_operators or tree.continuous != tree.variables):
            check_operators(tree, what)
        if parser.infinite and check and not walls:
            raise InputError(
                f"{parser.infinite} in {what} is infinite, which only a wall in the potential can be."
            )
        if parser.has_units and check:
            check_dimensions(tree, what, dimension, tokens.text)
    except InputError as error:
        raise InputError(f"{tokens.place()}{error}") from None
    return tree


class _Parser:
    """Recursive descent with Python's precedence; `^` is `**`, and a unit binds like a factor."""

    def __init__(
        self, tokens: Tokens, variables: Collection[str], parameters: Parameters, sums: Sums
    ) -> None:
        self.tokens, self.what, self.parameters, self.sums = tokens, tokens.what, parameters, sums
        self.variables = variables if isinstance(variables, Mapping) else dict.fromkeys(variables, Variable())
        self.admits_operators = self.admits_time = False
        self.names = {*variables, *parameters, *parameters.functions, *sums.labels}
        self.depth = 0
        self.has_units, self.infinite = False, ""

    def node(self, kind: str, start: int, *children: Node) -> Node:
        return Node(kind, self.tokens.since(start), children)

    def formula(self) -> Node:
        if not self.tokens.text:
            raise InputError(f"The formula in {self.what} is empty. Write 0 for nothing.")
        tree = self.comparison()
        self.tokens.expect("")
        return self.sums.resolve(tree)

    def comparison(self) -> Node:
        """Parse a sum or a chain of comparisons. a < x < b is the product of its links."""
        start, links = self.tokens.next.start, list[Node]()
        left = self.sum()
        while symbol := self.tokens.take(*COMPARISONS):
            if len(links) == 2:
                raise self.tokens.error("over two comparisons are chained", "Multiply them: (a < b)*(b < c).")
            right = self.sum()
            links.append(self.node(symbol, start, left, right))
            left = right
        return self.sums.within_limit(self.node("*", start, *links)) if links else left

    def sum(self) -> Node:
        start, terms = self.tokens.next.start, [self.product()]
        while self.tokens.next.text in ("+", "-"):
            terms.append(self.signed(self.product))
        return self.node("+", start, *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Node:
        start, factors = self.tokens.next.start, list[Node]()
        symbol: str | None = "*"
        while symbol:
            factor = self.unary()
            factors.append(factor if symbol == "*" else Node("1/", f"1/({factor.text})", (factor,)))
            if unit := self.unit():
                if symbol == "/":
                    raise InputError(
                        f"In {self.what}, {unit.text} in {quoted(self.tokens.since(start))} could belong to "
                        f"the last number or to the whole. Write a/(b {unit.text}) or (a/b) {unit.text}."
                    )
                factors.append(Node("unit", unit.text, value=unit.size, dimension=unit.dimension))
                if "hz" in unit.text.lower() and any(part.text == "pi" for part in factors):
                    self.parameters.note(
                        f"In {self.what}, {unit.text} is the energy hν, which has the 2π of ω = 2πν already. "
                        f"{quoted(self.tokens.since(start))} multiplies by π again."
                    )
            symbol = self.tokens.take("*", "/")
        return self.node("*", start, *factors) if len(factors) > 1 else factors[0]

    def unit(self) -> Unit | None:
        tokens, token = self.tokens, self.tokens.next
        if token.kind not in ("name", "number"):
            return None
        alone = token.start < 80 and bool(re.fullmatch(rf"[+-]?{NUMBER} \w+", tokens.text))
        unit = unit_at(tokens.text, token.start, self.names, alone)
        spaced = tokens.text[token.start - 1] == " "
        if unit is None:
            if spaced and token.kind == "name" and token.text not in {*self.names, *CONSTANTS, *FUNCTIONS}:
                raise unknown_unit(f"unit in {self.what} (write * to multiply):", token.text[:LONGEST_NAME])
            return None
        if token.text in self.names and not overrules_a_name(token.text):
            word = {"T": " or write tesla", "K": " or write kelvin", "J": " or write joule"}.get(
                token.text, ""
            )
            fix = f"Write *{token.text} to multiply. For the unit, rename {token.text}{word}."
            raise tokens.error(f"{token.text} could be a unit or the name that you gave", fix)
        if unit.text == "T" and not spaced:
            return None
        tokens.skip(len(unit.text))
        self.has_units = True
        return unit

    def signed(self, operand: Callable[[], Node]) -> Node:
        start = self.tokens.next.start
        if self.tokens.take("+", "-") == "+":
            return operand()
        return self.node("*", start, Node("number", "-1", value=-1.0, dimension=PURE), operand())

    def unary(self) -> Node:
        self.depth += 1
        if self.depth > DEEPEST:
            raise self.tokens.error(f"nesting is deeper than {DEEPEST} levels")
        tree = self.signed(self.unary) if self.tokens.next.text in ("+", "-") else self.power()
        self.depth -= 1
        return tree

    def power(self) -> Node:
        start, base = self.tokens.next.start, self.atom()
        if not self.tokens.take("**", "^"):
            return base
        return self.node("**", start, base, self.exponent(self.unary()))

    def exponent(self, node: Node) -> Node:
        if not node.variables and abs(node.constant) > LARGEST_EXPONENT:
            raise self.tokens.error(f"an exponent is beyond ±{LARGEST_EXPONENT}", "Use a lower one.")
        return node

    def atom(self) -> Node:
        if self.tokens.take("("):
            inner = self.comparison()
            self.tokens.expect(")")
            return inner
        if self.tokens.next.kind not in ("number", "name"):
            raise self.tokens.error("a number, a name or `(` is missing")
        token = self.tokens.pop()
        return self.number(token.text) if token.kind == "number" else self.name(token)

    def number(self, text: str) -> Node:
        if (fortran := re.search("([dD])[+-]", text)) and fortran[1] in self.names:
            fix = f"Write the exponent with e, or the product with *{fortran[1]}."
            raise self.tokens.error(f"{fortran[1]} could be an exponent or the name that you gave", fix)
        value = complex(as_python(text)) if text[-1] in "jJ" else float(as_python(text))
        if not cmath.isfinite(value):
            raise self.tokens.error("a number is beyond 1e308", "Use a smaller one.")
        return Node("number", text, value=value)

    def name(self, token: Token) -> Node:
        name, parameters = token.text, self.parameters
        built_in = name if name in self.names else name.lower()
        if name in parameters.functions or (built_in in (*FUNCTIONS, *SUMS) and self.tokens.next.text == "("):
            return self.call(name if name in parameters.functions else built_in, token.start)
        if name.lower() in OPERATOR_ARGUMENTS and self.tokens.next.text == "(":
            return self.operator(name.lower(), token.start)
        if variable := self.variable(name):
            return variable
        if name in parameters:
            dimension, intensity = parameters.dimensions.get(name, (None, 0.0))
            self.has_units |= name in parameters.dimensions
            self.infinite = name if parameters[name] == INFINITE else self.infinite
            return Node("number", name, value=parameters[name], dimension=dimension, intensity=intensity)
        if built_in in CONSTANTS:
            return Node("number", name, value=CONSTANTS[built_in], dimension=PURE)
        if name == "c" and self.tokens.next.text != "(":
            # Noted, since it may as well be a parameter that was forgotten.
            parameters.note(f"c in {self.what} is the speed of light, {SPEED_OF_LIGHT:.6g} atomic units.")
            self.has_units = True
            return Node("number", name, value=SPEED_OF_LIGHT, dimension=DIMENSIONS["velocity"])
        if built_in == "inf":
            self.infinite = name
            return Node("number", name, value=INFINITE)
        if name == "t" and self.admits_time:
            return Node("variable", TIME, dimension=DIMENSIONS["time"])
        if name == "t" and self.admits_operators:
            raise InputError(
                f"Unknown name in {self.what}: 't'. Only the potential and the field hold the time."
            )
        name = name[:LONGEST_NAME]
        if self.tokens.next.text == "(":
            known = [
                *parameters.functions,
                *FUNCTIONS,
                *SUMS,
                *list(OPERATOR_ARGUMENTS) * self.admits_operators,
            ]
            raise unknown(f"function in {self.what}:", name, known)
        error = unknown(f"name in {self.what}:", name, [*self.variables, *parameters, *CONSTANTS])
        hint = f" A unit follows a number, as in (1 {name})." if unit_at(name, 0) else ""
        raise InputError(f"{error}{hint}")

    def variable(self, name: str) -> Node | None:
        label = self.sums.labels.get(name, name)
        if name not in self.variables and name not in self.sums.labels:
            return None
        # In a sum, any member is like the first.
        stem, dot, axis = label.partition(".")
        own = self.variables.get(name) or self.variables.get(stem.rstrip("'") + f"1{dot}{axis}", Variable())
        return Node("variable", label, value=float(own.levels), dimension=own.dimension)

    def operator(self, name: str, start: int) -> Node:
        """A built-in operator, or a matrix. Its first children are the coordinates that it acts on."""
        if not self.admits_operators:
            raise InputError(f"{name} is an operator, and {self.what} is a function of the positions only.")
        self.tokens.expect("(")
        arguments = [self.comparison()] if name == "delta" else self.coordinates(name)
        extra = 0
        while self.tokens.take(","):
            arguments, extra = [*arguments, self.comparison()], extra + 1
        self.tokens.expect(")")
        text, matrix = self.tokens.since(start), self.parameters.functions.get(name)
        if 1 + extra != (wanted := 1 if matrix else OPERATOR_ARGUMENTS[name]):
            raise InputError(f"Bad formula in {self.what}: {quoted(text)} must have {wanted} argument(s).")
        if any(argument.has_operators for argument in arguments):
            raise InputError(
                f"{quoted(text)} in {self.what} has an operator for an argument. Use a coordinate."
            )
        return Node("matrix" if matrix else name, text, tuple(arguments), function=matrix)

    def coordinates(self, operator: str) -> list[Node]:
        """One coordinate, or all those of a particle in 2D or 3D."""
        name = self.tokens.next.text
        axes = [variable for axis in AXIS_NAMES if (variable := self.variable(f"{name}.{axis}"))]
        found = [one] if (one := self.variable(name)) and not name.endswith(("index", "index'")) else axes
        if found and (len(found) == 1 or operator != "momentum"):
            self.tokens.pop()
            if self.tokens.next.text in (",", ")"):
                return found
        example = f"{name}.x" if axes else "x"
        raise self.tokens.error(
            f"{operator} takes the name of one coordinate", f"Write {operator}({example})."
        )

    def call(self, name: str, start: int) -> Node:
        if self.tokens.next.text != "(":
            fix = f"Write {name}(x)."
            raise self.tokens.error(f"{name} is a function, and its arguments are missing", fix)
        if name in self.parameters.matrices:
            return self.operator(name, start)
        self.tokens.pop()
        arguments = [self.comparison()]
        while self.tokens.take(","):
            arguments.append(self.comparison())
        self.tokens.expect(")")
        text = self.tokens.since(start)
        if function := self.parameters.functions.get(name):
            function.check_count(len(arguments), f"{quoted(text)} in {self.what}")
            self.has_units |= any(function.dimensions)
            return Node("call", text, tuple(arguments), function=function)
        if len(arguments) != (wanted := 1 if name in SUMS else FUNCTIONS[name][1]):
            hint = " Write decimals with a point, as in 0.5." if re.search(r"\d,\d", text) else ""
            raise InputError(
                f"Bad formula in {self.what}: {quoted(text)} must have {wanted} argument(s).{hint}"
            )
        if name in SUMS:
            return self.sums.expand(name, arguments[0], text)
        if name == "pow":
            self.exponent(arguments[1])
        return Node(name, text, tuple(arguments))
