"""From the text of a formula to its steps, by recursive descent. Nothing in the text is ever run.

The grammar, from the loosest binding to the tightest:

    sum     = product, any number of (+ or -, product)
    product = signed, any number of (* or /, signed)
    signed  = (+ or -, signed), or power
    power   = operand, perhaps a superscript, perhaps (^, signed)
    operand = number, name, function(sum, ...), or a sum in brackets

So -x^2 is -(x^2), and 2^3^2 is 2^(3^2), as in print.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hetsim.core.compiled.formula import Op, Step
from hetsim.core.spec.schedule import CLOCK, Schedule
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import require_at_most

MAX_LENGTH = 2_000
"""Characters in a formula. The simulator interprets the steps at many jumps, and no printed rate comes near this."""
MAX_DEPTH = 100
"""Levels of nesting. Each takes five calls of the parser, and Python allows a thousand."""
EXCERPT = 35
"""Characters that an error shows on each side of the fault, so that the excerpt fits 80 columns."""

BUILT_IN_NAMES: dict[str, float | Schedule] = {"t": CLOCK, "pi": math.pi, "π": math.pi}
"""The names that every formula knows. A name that the user defines wins over these."""


class Function(NamedTuple):
    """The `steps` that follow a function's arguments. With `arguments` None it takes two or more, and folds them."""

    steps: tuple[Step, ...]
    arguments: int | None = 1


def _logarithm(base: float) -> Function:
    return Function(((Op.LOG, 0), (Op.CONSTANT, math.log(base)), (Op.DIVIDE, 0)))


FUNCTIONS = {
    "exp": Function(((Op.EXP, 0),)),
    "log": Function(((Op.LOG, 0),)),
    "ln": Function(((Op.LOG, 0),)),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "sqrt": Function(((Op.SQRT, 0),)),
    "pow": Function(((Op.POWER, 0),), arguments=2),
    "sin": Function(((Op.SIN, 0),)),
    "cos": Function(((Op.COS, 0),)),
    "tanh": Function(((Op.TANH, 0),)),
    "abs": Function(((Op.ABS, 0),)),
    "min": Function(((Op.MIN, 0),), arguments=None),
    "max": Function(((Op.MAX, 0),), arguments=None),
}

_OPERATORS = {"+": Op.ADD, "-": Op.SUBTRACT, "*": Op.MULTIPLY, "/": Op.DIVIDE}
BRACKETS = {"(": ")", "[": "]", "{": "}"}
_PASTED = {"**": "^"} | dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗∙", "*") | dict.fromkeys("÷∕⁄", "/")
"""Signs as they are pasted from a paper or a program, and the sign that each stands for."""
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻⁺", "0123456789-+")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<superscript>[⁻⁺]?[{_RAISED}]+)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)"
    r"|(?P<sign>\*\*|\S)"
)

_NO_COMPARISONS = (
    "a formula has no comparisons or conditions. Write min(a, b) or max(a - b, 0) for a threshold, "
    "and a Schedule for a step in time"
)
_ADVICE = dict.fromkeys(("<", ">", "≤", "≥", "≠", "!", "?", "if", "and", "or", "not"), _NO_COMPARISONS) | {
    "=": f"write only the right-hand side of an equation. Note too that {_NO_COMPARISONS}",
    "|": "write abs(x) for |x|",
    "√": "write sqrt(x) for a square root",
    "%": "write a percentage as a fraction, such as 0.05, and give a Schedule a period in place of a remainder",
    ",": "a comma only separates a function's arguments. Write decimals with a point, as in 0.5",
    "\\": "write plain text and no LaTeX, as in beta * x / (1 + x)",
}
"""What to write in place of a sign or a word that people bring from elsewhere."""


class Token(NamedTuple):
    """`kind` is "number", "superscript", "name", "sign" or "end". `start` is its index in the formula."""

    kind: str
    text: str
    start: int


def steps_of(text: str, look_up: Callable[[str], Step]) -> tuple[Step, ...]:
    """Translate a formula into steps for a stack machine.

    Args:
        text: The formula.
        look_up: Gives the step that pushes a name's value, or raises InputError.

    Returns:
        The steps in postfix order.

    Raises:
        InputError: If the text is no formula. The message points at the place, and says what to write.
    """
    require_at_most("characters in a formula", len(text), MAX_LENGTH)
    return Parser(text, look_up).formula()


def names_in(text: str) -> set[str]:
    """The names that a formula may look up. For k² those are k² and k, and for µ both ways to write that letter."""
    names = {token.text for token in _tokens(text) if token.kind == "name"}
    names |= {name.rstrip(_RAISED) for name in names}
    return names | {name.replace(one, other) for name in names for one, other in ("\u00b5\u03bc", "\u03bc\u00b5")}


def _tokens(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text):
        yield Token(str(match.lastgroup), _PASTED.get(match[0], match[0]), match.start())
    yield Token("end", "", len(text.rstrip()))


class Parser:
    """Each method reads one line of the grammar, and appends its steps. Errors call the text by its `subject`."""

    subject = "rate"

    def __init__(self, text: str, look_up: Callable[[str], Step]) -> None:
        self.text = text
        self.look_up = look_up
        self.tokens = list(_tokens(text))
        self.position = 0
        self.depth = 0
        self.steps: list[Step] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def formula(self) -> tuple[Step, ...]:
        self.sum()
        if self.next.kind != "end":
            raise self.unexpected_after_operand()
        return tuple(self.steps)

    def sum(self) -> None:
        self.product()
        while self.next.text in ("+", "-"):
            operator = self.take()
            self.product()
            self.steps.append((_OPERATORS[operator.text], 0))

    def product(self) -> None:
        self.signed()
        while self.next.text in ("*", "/"):
            operator = self.take()
            self.signed()
            self.steps.append((_OPERATORS[operator.text], 0))

    def signed(self) -> None:
        self.depth += 1
        require_at_most("levels of depth in a formula", self.depth, MAX_DEPTH)
        if self.next.text in ("+", "-"):
            sign = self.take()
            self.signed()
            if sign.text == "-":
                self.steps.append((Op.NEGATE, 0))
        else:
            self.power()
        self.depth -= 1

    def power(self) -> None:
        self.operand()
        if self.next.kind == "superscript":
            self.steps += [(Op.CONSTANT, float(self.take().text.translate(_LOWERED))), (Op.POWER, 0)]
        if self.next.text == "^":
            self.take()
            self.signed()
            self.steps.append((Op.POWER, 0))

    def operand(self) -> None:
        token = self.take()
        if token.kind == "number":
            self.number(token)
        elif token.kind == "name" and self.next.text in BRACKETS:
            self.call(token)
        elif token.kind == "name":
            self.name(token)
        elif token.text in BRACKETS:
            self.sum()
            self.close(token)
        else:
            raise self.error(token, _ADVICE.get(token.text, "a number, a name or a bracket must come here"))

    def number(self, token: Token) -> None:
        value = float(token.text.replace("−", "-"))
        if math.isinf(value):
            raise self.error(token, "give a finite number")
        self.steps.append((Op.CONSTANT, value))

    def name(self, token: Token) -> None:
        try:
            self.steps.append(self.look_up(token.text))
        except InputError as refusal:
            base = token.text.rstrip(_RAISED)
            if base == token.text:
                raise self.unknown_name(token, refusal) from None
            # The user may define σ² as a name. Otherwise the superscript is a power.
            exponent = Token("superscript", token.text.removeprefix(base), token.start + len(base))
            self.tokens.insert(self.position, exponent)
            self.name(token._replace(text=base))

    def call(self, name: Token) -> None:
        if name.text not in FUNCTIONS:
            raise self.unknown_function(name)
        function = FUNCTIONS[name.text]
        bracket = self.take()
        given = 0
        while self.next.text != BRACKETS[bracket.text]:
            self.sum()
            given += 1
            if self.next.text != ",":
                break
            self.take()
        self.close(bracket)
        if function.arguments is None and given >= 2:
            self.steps += function.steps * (given - 1)
        elif given == function.arguments:
            self.steps += function.steps
        else:
            needed = {1: "one", 2: "two", None: "two or more"}[function.arguments]
            raise self.error(name, f"{name.text} is given {given} value{'s' * (given != 1)}, so give it {needed}")

    def close(self, bracket: Token) -> None:
        closing = BRACKETS[bracket.text]
        if self.next.kind == "end" or self.next.text in set(BRACKETS.values()) - {closing}:
            raise self.error(bracket, f"close this bracket with {closing}")
        if self.next.text != closing:
            raise self.unexpected_after_operand()
        self.take()

    def unexpected_after_operand(self) -> InputError:
        token, previous = self.next, self.tokens[self.position - 1]
        if token.text in _ADVICE:
            return self.error(token, _ADVICE[token.text])
        if token.text in BRACKETS.values():
            return self.error(token, "this bracket closes none, so remove it or open one")
        if token.kind in ("number", "name") or token.text in BRACKETS:
            left = "(...)" if previous.text in BRACKETS.values() else previous.text
            right = "(...)" if token.text in BRACKETS else token.text
            return self.error(token, f"put * between the factors, as in {left} * {right}")
        return self.error(token, f"use numbers, names, + - * / ^, brackets and {', '.join(FUNCTIONS)}")

    def unknown_name(self, token: Token, refusal: InputError) -> InputError:
        name, last_part = token.text, token.text.rpartition(".")[-1]
        if name in _ADVICE:
            return self.error(token, _ADVICE[name])
        if name in FUNCTIONS:
            return self.error(token, f"put the function's argument in brackets, as in {name}(x)")
        if last_part == "e" and self.next.text == "^":
            return self.error(token, "write exp(x) for a power of e")
        if last_part != name:
            return self.error(token, f"write {last_part}" if last_part in BUILT_IN_NAMES else "a name holds no dot")
        return type(refusal)(f"{refusal}\n{self.pointer(token)}")

    def unknown_function(self, token: Token) -> InputError:
        name = token.text
        plain = name.rpartition(".")[-1].lower()
        plain = {"power": "pow", "minimum": "min", "maximum": "max", "fabs": "abs"}.get(plain, plain)
        if plain in FUNCTIONS:
            return self.error(token, f"write {plain} for {name}")
        if plain in ("if", "ifelse", "where", "heaviside", "step", "piecewise"):
            return self.error(token, _NO_COMPARISONS)
        if (base := name.rstrip(_RAISED)) in FUNCTIONS:
            return self.error(token, f"write the power last, as in {base}(x){name.removeprefix(base)}")
        try:
            self.look_up(name)
        except InputError:
            return InputError(f"{unknown('function', name, FUNCTIONS)}\n{self.pointer(token)}")
        return self.error(
            token, f"{name} is a value and no function. Write {name} alone, or {name} * (...) for a product"
        )

    def error(self, token: Token, advice: str) -> InputError:
        fault = f"{self.subject} is not a formula at character {token.start + 1}"
        return InputError(f"{fault}: {advice}.\n{self.pointer(token)}")

    def pointer(self, token: Token) -> str:
        """Two lines: the formula around the token, and a mark beneath the token."""
        line = re.sub(r"\s", " ", self.text)
        start = max(token.start - EXCERPT, 0)
        stop = token.start + EXCERPT
        before = "..." * (start > 0) + line[start : token.start]
        after = line[token.start : stop] + "..." * (stop < len(line))
        return f"    {before}{after}\n    {' ' * len(before)}^"
