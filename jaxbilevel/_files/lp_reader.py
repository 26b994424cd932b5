"""Reading a file of the LP format of CPLEX and Gurobi.

Each kind of token has a letter, so that the grammar of a statement is a regular expression over a
string of letters. Tokens are held only until their statement is complete.
"""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from jaxbilevel._files.linear_program import (
    INFINITY,
    Coefficients,
    LinearProgram,
    as_limits,
    filled,
)
from jaxbilevel._files.row_names import unnamed_row
from jaxbilevel._files.text import (
    UNSIGNED_NUMBER,
    line_error,
    numbered_lines,
    parse_number,
    quoted,
    warn,
)
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sparse_size

_HEADING = re.compile(
    r"\s*(?:(?P<min>min(?:imi[sz]e|imum)?)|(?P<max>max(?:imi[sz]e|imum)?)"
    r"|(?P<st>subject\s+to|such\s+that|st\.?|s\.t\.)|(?P<bounds>bounds?)"
    r"|(?P<unsupported>semi-continuous|semis?|sos|general\s+constraints|lazy\s+constraints"
    r"|user\s+cuts|pwlobj)"
    r"|(?P<binary>binary|binaries|bin)|(?P<general>generals?|gen|integers?)|(?P<end>end))"
    r"(?=\s|$)(?!\s*(?:[:<>=]|free\b))",
    re.IGNORECASE,
)
_NAME = r"[^\s:<>=+\-*^\[\]](?:[^\s:<>=+\-*^\[\]]|\[[^\s\[\]]*+\])*+"
# Label, number, sign, comparison, free, variable, and anything else.
_TOKEN = re.compile(
    rf"(?P<l>{_NAME})\s*:|(?P<n>{UNSIGNED_NUMBER}|(?i:inf(?:inity)?)(?![^\s<>=]))|(?P<s>[-+])"
    rf"|(?P<c>[<>]=?|=[<>]?)|(?P<f>(?i:free)(?!\S))|(?P<v>{_NAME})|(?P<x>\S)"
)
_SUM = r"(?:s*+(?:n?v|n)(?:s++(?:n?v|n))*+)"
_OBJECTIVE = (re.compile(rf"l?{_SUM}?\Z"), "a linear objective")
_NAMES = (re.compile("v"), "a variable")
_GRAMMARS = {
    "min": _OBJECTIVE,
    "max": _OBJECTIVE,
    "st": (re.compile(rf"l?(?:s*nc{_SUM}|{_SUM}?)cs*n(?!v)"), "a linear row such as 2 x + y <= 1"),
    "bounds": (re.compile(r"vf|vcs*n|s*ncv(?:cs*n)?"), "a bound such as 0 <= x <= 1"),
    "general": _NAMES,
    "binary": _NAMES,
}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse_lp(text: str) -> LinearProgram:
    """The model in an LP text. Its columns are in the order of first mention."""
    model = _Model()
    for section, tokens in _passages(text, model.columns):
        model.maximise |= section == "max"
        for statement in _statements(tokens, *_GRAMMARS[section]):
            model.add(section, statement)
    return model.program()


def _passages(text: str, columns: Container[str]) -> Iterator[tuple[str, list[_Token]]]:
    """Runs of tokens that hold whole statements, each with its section."""
    section = ""
    tokens: list[_Token] = []
    title = ""
    title_line = 0
    for line, content in numbered_lines(text):
        content = content.partition("\\")[0]
        heading = _HEADING.match(content)
        if heading and section in ("general", "binary") and heading[0].strip() in columns:
            # A variable may be called gen or bin. Writers indent it, or spell their headings out.
            is_variable = content[0].isspace() or title.lower() in ("generals", "binaries")
            heading = None if is_variable else heading
        if heading:
            if section in _GRAMMARS:
                yield section, tokens
                tokens = []
            is_objective = heading.lastgroup in ("min", "max")
            if section and is_objective:
                raise line_error(line, "a second objective begins here. Keep one.")
            if section or is_objective:
                section = str(heading.lastgroup)
                title = heading[section]
                title_line = line
                content = content[heading.end() :]
        if section == "end":
            return
        if not content.strip():
            continue
        if not section:
            raise line_error(line, "an LP file must begin with Minimize or Maximize.")
        if section == "unsupported":  # an empty one is harmless, and HiGHS always writes one
            raise line_error(
                title_line, f"the section {title} is not supported. Give a linear model."
            )
        for match in _TOKEN.finditer(content):
            kind = str(match.lastgroup)
            tokens.append(_Token(kind, match[kind], line))
        if section in ("st", "bounds") and _ends_with_limit(tokens):
            yield section, tokens
            tokens = []
    raise InputError("The model has no End line, so it may be cut short. Get all of it.")


def _ends_with_limit(tokens: list[_Token]) -> bool:
    return "".join(token.kind for token in tokens[-3:]).endswith(("cn", "csn"))


def _statements(
    tokens: list[_Token], grammar: re.Pattern[str], expected: str
) -> Iterator[list[_Token]]:
    kinds = "".join(token.kind for token in tokens)
    start = 0
    while start < len(tokens):
        if not (statement := grammar.match(kinds, start)):
            shown = " ".join(token.text for token in tokens[start : start + 30])
            raise line_error(tokens[start].line, f"expected {expected}, not {quoted(shown)}.")
        yield tokens[start : statement.end()]
        start = statement.end()


def _sides(tokens: list[_Token]) -> tuple[list[list[_Token]], str]:
    """The parts between the comparisons, and one of `<`, `>` and `=` for each comparison."""
    sides: list[list[_Token]] = [[]]
    comparisons = ""
    for token in tokens:
        if token.kind == "c":
            sides.append([])
            comparisons += token.text.strip("=") or "="
        else:
            sides[-1].append(token)
    if len(comparisons) == 2 and comparisons not in ("<<", ">>"):
        raise line_error(tokens[0].line, "write a double bound as low <= x <= high.")
    return sides, comparisons


class _Model:
    """A model, collected one statement at a time."""

    def __init__(self) -> None:
        self.maximise = False
        self.columns: dict[str, int] = {}
        self._cost: dict[int, float] = {}
        self._offset = 0.0
        self._coefficients = Coefficients()
        self._rows: dict[str, tuple[float, float]] = {}
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._listed: dict[str, list[int]] = {"general": [], "binary": []}

    def add(self, section: str, statement: list[_Token]) -> None:
        if section == "st":
            self._add_row(statement)
        elif section == "bounds":
            self._add_bound(statement)
        elif section in self._listed:
            self._listed[section].append(self._column(statement[0].text))
        else:
            self._cost, self._offset = self._linear(statement)
        check_sparse_size(len(self.columns), len(self._coefficients))

    def program(self) -> LinearProgram:
        n = len(self.columns)
        lower = as_limits(filled(self._lower, n, 0.0))
        upper = as_limits(filled(self._upper, n, np.inf))
        # A bound may narrow a binary variable, but cannot widen it.
        binary = self._listed["binary"]
        lower[binary] = np.maximum(lower[binary], 0)
        upper[binary] = np.minimum(upper[binary], 1)
        row_lower, row_upper = as_limits(list(self._rows.values())).reshape(-1, 2).T
        if self._coefficients.warning:
            warn(self._coefficients.warning)
        return LinearProgram(
            self._coefficients.entries(len(self._rows), n),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            integer=np.isin(np.arange(n), self._listed["general"] + binary),
            cost=filled(self._cost, n, 0.0),
            offset=self._offset,
            maximise=self.maximise,
            column_names=list(self.columns),
            row_names=list(self._rows),
        )

    def _column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def _linear(self, tokens: list[_Token]) -> tuple[dict[int, float], float]:
        """The coefficients and the constant of a sum, in which a variable may recur."""
        terms: dict[int, float] = {}
        constant = 0.0
        factor = 1.0
        for token, following in zip(tokens, [*tokens[1:], None], strict=False):
            if token.kind == "s" and token.text == "-":
                factor = -factor
            elif token.kind == "n":
                factor *= INFINITY if token.text.isalpha() else parse_number(token.text, token.line)
                if following is None or following.kind != "v":
                    constant += factor
                    factor = 1.0
            elif token.kind == "v":
                column = self._column(token.text)
                terms[column] = terms.get(column, 0.0) + factor
                factor = 1.0
        return terms, constant

    def _limits(self, statement: list[_Token]) -> tuple[dict[int, float], dict[str, float]]:
        """The coefficients of a comparison, and its limits under `<` and `>`."""
        sides, comparisons = _sides(statement)
        sums = [self._linear(side) for side in sides]
        middle = 1 if len(sums) == 3 or sums[1][0] else 0
        terms, constant = sums[middle]
        limits: dict[str, float] = {}
        if middle == 1:
            mirrored = {"<": ">", ">": "<", "=": "<>"}[comparisons[0]]
            limits |= dict.fromkeys(mirrored, sums[0][1] - constant)
        if middle < len(comparisons):
            limits |= dict.fromkeys(comparisons[-1].replace("=", "<>"), sums[-1][1] - constant)
        return terms, limits

    def _add_row(self, statement: list[_Token]) -> None:
        first = statement[0]
        name = first.text if first.kind == "l" else unnamed_row(len(self._rows))
        if name in self._rows:
            raise line_error(first.line, f"the row {quoted(name)} is declared twice. Rename one.")
        terms, limits = self._limits(statement)
        for column, value in terms.items():
            self._coefficients.add(len(self._rows), column, value, first.line)
        self._rows[name] = (limits.get(">", -np.inf), limits.get("<", np.inf))

    def _add_bound(self, statement: list[_Token]) -> None:
        if statement[-1].kind == "f":
            column = self._column(statement[0].text)
            limits = {">": -np.inf, "<": np.inf}
        else:
            (column,), limits = self._limits(statement)
        if ">" in limits:
            self._lower[column] = limits[">"]
        if "<" in limits:
            self._upper[column] = limits["<"]
