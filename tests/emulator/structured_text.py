"""Runs one function block in a small subset of IEC 61131-3 Structured Text.

It is as strict as the standard: names must be declared, inputs and constants are not assigned,
types never mix, REAL has 32 bits and integers must fit. Anything outside the subset is an error.
"""

import operator
import re
from datetime import timedelta

import numpy as np

ZERO = {"BOOL": False, "INT": 0, "DINT": 0, "REAL": np.float32(0), "TIME": timedelta()}
BITS = {"INT": 16, "DINT": 32}
# Loosest binding first.
OPERATORS = (
    {"OR": operator.or_},
    {"AND": operator.and_},
    {"=": operator.eq, "<>": operator.ne},
    {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
)
FUNCTIONS = {"ABS": abs, "LIMIT": lambda low, value, high: min(max(value, low), high)}
TOKEN = re.compile(r"T#\d+M?S|\d+\.\d+(?:E\d+)?|\w+(?:\.Q)?|:=|<=|>=|<>|\S")


def call(function, *operands):
    assert len({type(operand) for operand in operands}) == 1, f"mixed types: {operands!r}"
    result = function(*operands)
    return bool(result) if isinstance(result, np.bool_) else result


def boolean(value):
    assert type(value) is bool, f"{value!r} is not a BOOL"
    return value


class FunctionBlock:
    """`block(now, Name=value, ...)` is one call; `block["Name"]` reads a variable."""

    def __init__(self, source):
        text = re.sub(r"\(\*.*?\*\)", " ", source, flags=re.DOTALL).upper()
        self.tokens = TOKEN.findall(text)[::-1]
        self.values, self.types, self.sections, self.timer_starts = {}, {}, {}, {}
        self.now = timedelta()
        self.expect("FUNCTION_BLOCK")
        self.tokens.pop()
        while self.tokens[-1].startswith("VAR"):
            self.declarations()
        self.body = self.statements()
        self.expect("END_FUNCTION_BLOCK")
        assert not self.tokens

    def __call__(self, now, **inputs):
        self.now = now
        for name, value in inputs.items():
            assert self.sections[name.upper()] == "VAR_INPUT"
            self.store(name.upper(), np.float32(value) if isinstance(value, float) else value)
        with np.errstate(all="ignore"):
            self.body()

    def __getitem__(self, name):
        return self.values[name.upper()]

    def store(self, name, value):
        kind = self.types[name]
        assert type(value) is type(ZERO[kind]), f"{name} is {kind}, not {value!r}"
        assert kind not in BITS or -(2 ** (BITS[kind] - 1)) <= value < 2 ** (BITS[kind] - 1)
        self.values[name] = value

    def take(self, token):
        return self.tokens[-1] == token and bool(self.tokens.pop())

    def expect(self, *tokens):
        for token in tokens:
            assert self.take(token), f"expected {token}, found {self.tokens[-1]}"

    def declarations(self):
        section = self.tokens.pop()
        section = "CONSTANT" if self.take("CONSTANT") else section
        while not self.take("END_VAR"):
            name = self.tokens.pop()
            assert name not in self.types, f"{name} is declared twice"
            self.expect(":")
            self.types[name], self.sections[name] = self.tokens.pop(), section
            if self.types[name] == "TON":
                self.values[f"{name}.Q"] = False
            else:
                self.store(name, self.atom()() if self.take(":=") else ZERO[self.types[name]])
            self.expect(";")

    def statements(self):
        steps = []
        while not self.tokens[-1].startswith(("END_", "ELS")):
            word = self.tokens.pop()
            if word == "IF":
                steps.append(self.conditional())
            else:
                steps.append(self.timer(word) if self.types[word] == "TON" else self.assign(word))
            self.expect(";")
        return lambda: [step() for step in steps]

    def conditional(self):
        branches = []
        while not branches or self.take("ELSIF"):
            condition = self.expression()
            self.expect("THEN")
            branches.append((condition, self.statements()))
        otherwise = self.statements() if self.take("ELSE") else list
        self.expect("END_IF")
        return lambda: next((body for test, body in branches if boolean(test())), otherwise)()

    def assign(self, name):
        assert self.sections[name] in ("VAR", "VAR_OUTPUT"), f"{name} cannot be assigned"
        self.expect(":=")
        value = self.expression()
        return lambda: self.store(name, value())

    def timer(self, name):
        self.expect("(", "IN", ":=")
        on = self.expression()
        self.expect(",", "PT", ":=")
        preset = self.expression()
        self.expect(")")

        def run():
            if boolean(on()):
                start = self.timer_starts.setdefault(name, self.now)
                self.values[f"{name}.Q"] = self.now - start >= preset()
            else:
                self.timer_starts.pop(name, None)
                self.values[f"{name}.Q"] = False

        return run

    def expression(self, level=0):
        if level == len(OPERATORS):
            return self.atom()
        left = self.expression(level + 1)
        while function := OPERATORS[level].get(self.tokens[-1]):
            self.tokens.pop()
            left = self.applied(function, left, self.expression(level + 1))
        return left

    def applied(self, function, *operands):
        return lambda: call(function, *(operand() for operand in operands))

    def atom(self):
        word = self.tokens.pop()
        if word == "NOT":
            return self.applied(lambda value: not boolean(value), self.atom())
        if word == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if word in FUNCTIONS:
            self.expect("(")
            operands = [self.expression()]
            while self.take(","):
                operands.append(self.expression())
            self.expect(")")
            return self.applied(FUNCTIONS[word], *operands)
        if word in self.values:
            return lambda: self.values[word]
        constant = literal(word)
        return lambda: constant


def literal(word):
    if word in ("TRUE", "FALSE"):
        return word == "TRUE"
    if time := re.fullmatch(r"T#(\d+)(M?)S", word):
        return timedelta(milliseconds=int(time[1]) * (1 if time[2] else 1000))
    return np.float32(word) if "." in word else int(word)
