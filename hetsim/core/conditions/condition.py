"""Conditions, and how their text is read. The grammar adds three lines to that of a formula's sum:

either     = both, any number of (or, both)
both       = comparison, any number of (and, comparison)
comparison = sum, one or more of (a sign such as >=, sum); or an either in brackets
"""

import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import CANCELS, Formula, Op
from hetsim.core.conditions.variables import Steps, Variables
from hetsim.core.spec.parsing import BRACKETS, FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Parser, Token
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import require_at_most

_SUBTRACT, _NEGATE, _ABS = ((Op.SUBTRACT, 0),), ((Op.NEGATE, 0),), ((Op.ABS, 0),)
_STRICTLY = ((Op.CONSTANT, float(np.finfo(float).tiny)), *_SUBTRACT)
_MARGINS: dict[str, Steps] = {
    ">=": (),
    "<=": _NEGATE,
    ">": _STRICTLY,
    "<": _NEGATE + _STRICTLY,
    "==": _ABS + _NEGATE,
    "!=": _ABS + _STRICTLY,
}
"""For each sign, the steps that turn left - right into a margin, which is at least 0 where the comparison holds."""
_SPELLINGS = {"≥": ">=", "≤": "<=", "=": "==", "≠": "!=", "=>": ">=", "=<": "<="}
_SPELLINGS |= dict.fromkeys(("&", "&&", "AND"), "and") | dict.fromkeys(("|", "||", "OR"), "or")


class Condition(NamedTuple):
    """A comparison, or some `parts` of which all (`Op.MIN`) or any (`Op.MAX`) must hold.

    Attributes:
        margin: The steps of a formula that is at least 0 exactly where the condition holds.
        strict: Whether it is a comparison that fails where its two sides are equal.
    """

    margin: Steps
    strict: bool = False
    junction: Op | None = None
    parts: tuple["Condition", ...] = ()

    @classmethod
    def of(cls, argument: str, text: Any, variables: Variables) -> "Condition":
        """Read the text of an argument, and add what it reads to the variables. None is a condition that never holds.

        Raises:
            InputError: The text is no condition. The message points at the place.
        """
        if text is None:
            return cls(((Op.CONSTANT, -1.0),))
        parser = _ConditionParser(argument, text, variables)
        return parser.whole(parser.either())

    @classmethod
    def joining(cls, junction: Op, parts: list["Condition"]) -> "Condition":
        if len(parts) == 1:
            return parts[0]
        return cls(folded(junction, [part.margin for part in parts]), False, junction, tuple(parts))

    def holds(self, values: Array) -> Array:
        """Whether it holds, for the variables' values (variable, ...). A comparison with 0 / 0 does not."""
        if not self.parts:
            return Formula(self.margin)(values, 0.0) >= 0
        combined = np.logical_and if self.junction == Op.MIN else np.logical_or
        return np.asarray(combined.reduce([part.holds(values) for part in self.parts]))

    def can_hold(self, variables: Variables) -> bool:
        """False if bounds on the variables show that it holds in no state which the chain can reach."""
        lowest, highest = variables.ranges()
        box = lowest - CANCELS * abs(lowest) / 2, highest + CANCELS * abs(highest) / 2
        return variables.model.unbounded or extremes(Formula(self.margin), *box, cells=1)[1] >= 0


def folded(op: Op, operands: list[Steps]) -> Steps:
    """The steps of the operands' sum, least or greatest."""
    return operands[0] + tuple(step for operand in operands[1:] for step in (*operand, (op, 0)))


def formula_of(argument: str, text: Any, variables: Variables) -> Steps:
    """Read a formula of the names that conditions know, such as a score."""
    parser = _ConditionParser(argument, text, variables)
    return parser.whole(parser.side())


class _ConditionParser(Parser):
    def __init__(self, argument: str, text: Any, variables: Variables) -> None:
        if not isinstance(text, str):
            raise InputError(f'{argument} = {checks.shown(text)}: write it as text, in quotes, such as "down >= 5".')
        require_at_most(f"characters in {argument}", len(text), MAX_LENGTH)
        super().__init__(text, lambda name: variables.named(name)[0])
        self.subject, self.variables = argument, variables
        self.tokens = list(_with_signs_joined(self.tokens))

    def whole(self, parsed: Any) -> Any:
        if self.next.kind != "end":
            if self.next.text in (*_MARGINS, "and", "or"):
                raise self.error(self.next, "give a formula whose value grows, and not a condition")
            raise self.unexpected_after_operand()
        return parsed

    def either(self) -> Condition:
        return Condition.joining(Op.MAX, self._separated(self.both, "or"))

    def both(self) -> Condition:
        return Condition.joining(Op.MIN, self._separated(self.comparison, "and"))

    def comparison(self) -> Condition:
        if self.next.text == "not":
            raise self.error(self.next, "turn the comparison round, as in down < 5 for not down >= 5")
        if self._opens_a_condition():
            self.depth += 1
            require_at_most("levels of depth in a condition", self.depth, MAX_DEPTH)
            bracket, inner = self.take(), self.either()
            self.close(bracket)
            self.depth -= 1
            return inner
        left, links = self.side(), []
        while self.next.text in _MARGINS:
            sign, right = self.take().text, self.side()
            links.append(Condition(left + right + _SUBTRACT + _MARGINS[sign], "=" not in sign or sign == "!="))
            left = right
        if not links:
            if self.next.kind != "end" and self.next.text not in ("and", "or", *BRACKETS.values()):
                raise self.unexpected_after_operand()
            raise self.error(self.next, "a comparison must come here, such as >= 5")
        return Condition.joining(Op.MIN, links)

    def side(self) -> Steps:
        self.steps = []
        self.sum()
        return tuple(self.steps)

    def operand(self) -> None:
        token = self.next
        if token.text in (*_MARGINS, "and", "or"):
            raise self.error(token, "a number, a name or a bracket must come here")
        following = "".join(later.text for later in self.tokens[self.position + 1 : self.position + 4])
        entry = re.fullmatch(r"\[([0-9]+)\]", following)
        is_a_call = following[:1] in BRACKETS and (token.text in FUNCTIONS or not entry)
        if token.kind != "name" or is_a_call:
            return super().operand()
        self.position += 4 if entry else 1
        try:
            self.steps += self.variables.named(token.text, int(entry[1]) if entry else None)
        except InputError as refusal:
            raise type(refusal)(f"{self.subject}: {refusal}\n{self.pointer(token)}") from None

    def error(self, token: Token, advice: str) -> InputError:
        return InputError(
            f"{self.subject} cannot be read at character {token.start + 1}: {advice}.\n{self.pointer(token)}"
        )

    def _separated(self, read: Any, word: str) -> list[Condition]:
        parts = [read()]
        while self.next.text == word:
            self.take()
            parts.append(read())
        return parts

    def _opens_a_condition(self) -> bool:
        """Whether the next token is a bracket with a comparison inside it, and not one of a formula."""
        texts = [token.text for token in self.tokens[self.position :]]
        depths = accumulate((text in BRACKETS) - (text in BRACKETS.values()) for text in texts)
        for text, depth in zip(texts, depths):
            if depth <= 0 or text in _MARGINS:
                return depth > 0
        return False


def _with_signs_joined(tokens: list[Token]) -> Iterator[Token]:
    """The tokens, with each sign of two characters as one, and each sign in its usual spelling."""
    position = 0
    while position < len(tokens):
        token, pair = tokens[position], "".join(later.text for later in tokens[position : position + 2])
        is_a_pair = len(pair) == 2 > len(token.text) and (pair in _MARGINS or pair in _SPELLINGS)
        text = pair if is_a_pair else token.text
        yield token._replace(text=_SPELLINGS.get(text, text))
        position += 1 + is_a_pair
