"""Checking an LP file, and restating it in the plain form that HiGHS cannot misread.

HiGHS refuses names such as `x[0]` and passes over some faults in silence. It gets a copy with
numbered names, made only of statements that have been checked.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxbilevel._files.mps_guard import INFINITY, lost_coefficient
from jaxbilevel._files.text import (
    UNSIGNED_NUMBER,
    line_error,
    numbered_lines,
    parse_number,
    quoted,
    warn,
)
from jaxbilevel._lp.highs import LinearProgram, parse_model
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_problem_size

_HEADING = re.compile(
    r"\s*(?:(?P<min>min(?:imi[sz]e|imum)?)|(?P<max>max(?:imi[sz]e|imum)?)"
    r"|(?P<st>subject\s+to|such\s+that|st\.?|s\.t\.)|(?P<bounds>bounds?)"
    r"|(?P<unsupported>semi-continuous|semis?|sos|general\s+constraints|lazy\s+constraints|pwlobj)"
    r"|(?P<binary>binary|binaries|bin)|(?P<general>generals?|gen|integers?)|(?P<end>end))"
    r"(?=\s|$)(?!\s*(?:[:<>=]|free\b))",
    re.IGNORECASE,
)
_NAME = r"[^\s:<>=+\-*^\[\]](?:[^\s:<>=+\-*^\[\]]|\[[^\s\[\]]*+\])*+"
# Each kind of token has a letter, so that the grammar below is a regular expression.
_TOKEN = re.compile(
    rf"(?P<l>{_NAME})\s*:|(?P<n>{UNSIGNED_NUMBER}|(?i:inf(?:inity)?)(?![^\s<>=]))|(?P<s>[-+])"
    rf"|(?P<c>[<>]=?|=[<>]?)|(?P<f>(?i:free)(?!\S))|(?P<v>{_NAME})|(?P<x>\S)"
)
_SUM = r"(?:s*+(?:n?v|n)(?:s++(?:n?v|n))*+)?"
_ROW = rf"l?{_SUM}cs*n"
_BOUND = r"vf|vcs*n|s*ncv(?:cs*n)?"
_COMPARISONS = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">="}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse_lp(text: str) -> LinearProgram:
    """The model in a text of the LP format of CPLEX and Gurobi."""
    sections = _sections(text)
    sense = "max" if "max" in sections else "min"
    columns: dict[str, str] = {}
    for tokens in sections.values():
        for token in tokens:
            if token.kind == "v":
                columns.setdefault(token.text, f"c{len(columns)}")
    check_problem_size(len(columns), sum(token.kind == "c" for token in sections.get("st", [])))
    objective = next(_statements(sections[sense], rf"l?{_SUM}\Z", "a linear objective"), [])
    cost, offset = _linear(objective, columns)
    # Naming every column in the objective fixes their order.
    plain = [sense, _sum(dict.fromkeys(columns.values(), 0.0) | cost), "st"]
    rows = _rows(sections.get("st", []), columns, plain)
    plain.append("bounds")
    for bound in _statements(sections.get("bounds", []), _BOUND, "a bound such as 0 <= x <= 1"):
        plain.append(_bound(bound, columns))
    for section in ("general", "binary"):
        names = _statements(sections.get(section, []), "v", "a variable")
        plain += [section, *(columns[name[0].text] for name in names)]
    program = parse_model("\n".join([*plain, "end\n"]), ".lp")
    return program._replace(offset=offset, column_names=list(columns), row_names=rows)


def _sections(text: str) -> dict[str, list[_Token]]:
    sections: dict[str, list[_Token]] = {}
    section = None
    for line, content in numbered_lines(text):
        content = content.partition("\\")[0]
        if heading := _HEADING.match(content):
            section, content = str(heading.lastgroup), content[heading.end() :]
            if section == "unsupported":
                raise line_error(
                    line, f"the section {heading[section]} is not supported. Give a linear model."
                )
        if section is None and not content.strip():
            continue
        if not sections and section not in ("min", "max"):
            raise line_error(line, "an LP file must begin with Minimize or Maximize.")
        if heading and sections and section in ("min", "max"):
            raise line_error(line, "a second objective begins here. Keep one.")
        if section == "end":
            return sections
        sections.setdefault(str(section), []).extend(
            _Token(str(token.lastgroup), token[str(token.lastgroup)], line)
            for token in _TOKEN.finditer(content)
        )
    raise InputError("The model has no End line, so it may be cut short. Get all of it.")


def _statements(tokens: list[_Token], grammar: str, expected: str) -> Iterator[list[_Token]]:
    kinds, pattern, start = "".join(token.kind for token in tokens), re.compile(grammar), 0
    while start < len(tokens):
        if not (statement := pattern.match(kinds, start)):
            shown = " ".join(token.text for token in tokens[start : start + 30])
            raise line_error(tokens[start].line, f"expected {expected}, not {quoted(shown)}.")
        yield tokens[start : statement.end()]
        start = statement.end()


def _linear(tokens: list[_Token], columns: dict[str, str]) -> tuple[dict[str, float], float]:
    """The coefficients and the constant of a sum, in which a variable may recur."""
    terms: dict[str, float] = {}
    constant, factor = 0.0, 1.0
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.kind == "s" and token.text == "-":
            factor = -factor
        elif token.kind == "n":
            factor *= INFINITY if token.text.isalpha() else parse_number(token.text, token.line)
            if following is None or following.kind != "v":
                constant, factor = constant + factor, 1.0
        elif token.kind == "v":
            column = columns[token.text]
            terms[column], factor = terms.get(column, 0.0) + factor, 1.0
    return terms, constant


def _sum(terms: dict[str, float]) -> str:
    return " ".join(f"{value:+} {column}" for column, value in terms.items())


def _rows(tokens: list[_Token], columns: dict[str, str], plain: list[str]) -> list[str]:
    """Append the rows to `plain`, and return their names."""
    names: dict[str, None] = {}
    note = None
    for i, row in enumerate(_statements(tokens, _ROW, "a linear row such as 2 x + y <= 1")):
        name = row[0].text if row[0].kind == "l" else f"unnamed row {i}"
        if name in names:
            raise line_error(row[0].line, f"the row {quoted(name)} is declared twice. Rename one.")
        names[name] = None
        middle = [token.kind for token in row].index("c")
        terms, constant = _linear(row[:middle], columns)
        for value in terms.values():
            note = note or lost_coefficient(value, row[0].line)
        limit = _linear(row[middle:], columns)[1] - constant
        comparison = _COMPARISONS.get(row[middle].text, row[middle].text)
        plain.append(f"r{i}: {_sum(terms or {'c0': 0.0})} {comparison} {limit}")
    if note:
        warn(note)
    return list(names)


def _bound(tokens: list[_Token], columns: dict[str, str]) -> str:
    words = []
    for k, token in enumerate(tokens):
        if token.kind == "n":
            start = max((j for j in range(k) if tokens[j].kind == "c"), default=0)
            words.append(str(_linear(tokens[start : k + 1], columns)[1]))
        elif token.kind == "v":
            words.append(columns[token.text])
        elif token.kind != "s":
            words.append(_COMPARISONS.get(token.text, token.text.lower()))
    if len(words) == 5 and words[1] == words[3] == ">=":
        words = [words[4], "<=", words[2], "<=", words[0]]
    if len(words) == 5 and not words[1] == words[3] == "<=":
        raise line_error(tokens[0].line, "write a double bound as low <= x <= high.")
    return " ".join(words)
