"""The syntax of the terms that formulaic lacks: ``(1 | region)``, ``s(age)`` and ``offset(x)``.

Each becomes one factor of the parsed formula, with a `Special` that says what it is.
"""

import ast
import re
from dataclasses import dataclass
from typing import Literal

from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Factor, Term

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce

KNOTS = 12
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\{[^}]*\}|\w\s*\(|[()]|\|\|?""")
_GROUPS = "Write a group's effects as in (1 | region), (age | region) or (1 | region/hospital)."


@dataclass(frozen=True)
class Special:
    """A group effect, a smooth or an offset.

    `value` is the ordinary term that it is made from: a slope or ``1``, the smooth's variable, or the
    offset. `by` has the columns that make the groups, or the factor whose levels each get a smooth.
    A standard is the offset that ``[standard]`` adds: `value` is its transition's position, and `by`
    has its table's variables.
    """

    kind: Literal["group", "smooth", "offset", "standard"]
    value: str
    by: tuple[str, ...] = ()
    knots: int = KNOTS

    def __str__(self) -> str:
        if self.kind == "group":
            slope = "1" if self.value == "1" else f"0 + {self.value}"
            return f"({slope} | {':'.join(map(quoted, self.by))})"
        if self.kind == "standard":
            return f"standard({', '.join([self.value, *map(quoted, self.by)])})"
        arguments = [self.value, *(f"by={one}" for one in self.by)]
        if self.knots != KNOTS:
            arguments.append(f"k={self.knots}")
        return f"{'s' if self.kind == 'smooth' else 'offset'}({', '.join(arguments)})"

    @property
    def term(self) -> Term:
        """Itself, as a term of a parsed formula."""
        return Term([Factor(str(self), eval_method="python", metadata={"special": self})])

    @property
    def line(self) -> str:
        """The formula of a smooth's straight line, for each level of `by`."""
        return " * ".join([self.value, *self.by])


def special_of(term: Term) -> Special | None:
    """What a parsed term is, unless it is an ordinary one."""
    return term.factors[0].metadata.get("special")


def quoted(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if name.isidentifier() else f"`{name}`"


def written(term: Term) -> str:
    """A term as text that parses to it, which formulaic's ``str`` does not give for every name."""
    texts = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            texts.append(quoted(factor.expr))
        elif factor.eval_method.value == "python" and not factor.metadata:
            is_call = isinstance(_tree(factor.expr)[0], ast.Call)
            texts.append(factor.expr if is_call else f"{{{factor.expr}}}")
        else:
            texts.append(factor.expr)
    return ":".join(texts)


class WrittenTerm(Term):
    """A term that prints as `written`, so that its name can be parsed again."""

    def __repr__(self) -> str:
        return written(self)


def without_groups(text: str) -> tuple[str, dict[str, tuple[str, str]]]:
    """The text with a quoted name in place of each ``(left | right)``, and each name's two sides.

    A bar inside a call such as ``I()`` is Python's, and is left alone.
    """
    groups: dict[str, tuple[str, str]] = {}
    opened: list[tuple[re.Match[str], list[re.Match[str]]]] = []
    kept, done = "", 0
    for token in _TOKEN.finditer(re.sub(r"`[^`]*`", lambda name: "_" * len(name[0]), text)):
        if token[0].endswith("("):
            opened.append((token, []))
        elif token[0].startswith("|"):
            if not opened:
                raise InputError(f"The formula {text!r} has a | outside brackets. {_GROUPS}")
            if all(start[0] == "(" for start, _ in opened):
                opened[-1][1].append(token)
        elif token[0] == ")" and opened:
            start, bars = opened.pop()
            if len(bars) > 1 or (bars and start.start() < done):
                raise InputError(f"The formula {text!r} has one | inside another. {_GROUPS}")
            if bars:
                name = f"|{len(groups)}"
                groups[name] = (
                    text[start.end() : bars[0].start()],
                    text[bars[0].end() : token.start()],
                )
                kept, done = f"{kept}{text[done : start.start()]}`{name}`", token.end()
    return kept + text[done:], groups


def group_effects(slopes: SimpleFormula, groups: Formula, text: str) -> list[Special]:
    """One effect for each term on the left of the bar, in each grouping on its right."""
    effects = []
    for grouping in (term for term in groups if str(term) != "1"):
        if any(factor.eval_method.value != "lookup" for factor in grouping.factors):
            raise InputError(
                f"The formula {text!r} groups by {grouping}. Give a column's name alone, which is "
                "taken as a category whatever it holds."
            )
        by = tuple(factor.expr for factor in grouping.factors)
        effects += [Special("group", written(slope), by) for slope in slopes]
    if not effects:
        raise InputError(f"The formula {text!r} has nothing on one side of a |. {_GROUPS}")
    return effects


def called(factor: Factor, text: str) -> Special | None:
    """The smooth or offset that a factor calls for, if any."""
    if factor.eval_method.value != "python" or not re.match(r"(s|offset|standard)\(", factor.expr):
        return None
    call, names = _tree(factor.expr)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None

    def as_term(node: ast.expr) -> str:
        code = re.sub(r"quoted_(\d+)_", lambda found: names[int(found[1])], ast.unparse(node))
        return code if isinstance(node, ast.Name | ast.Call) else f"I({code})"

    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if call.func.id == "standard" and call.args:
        by = tuple(as_term(one).strip("`") for one in call.args[1:])
        return Special("standard", ast.unparse(call.args[0]), by)
    if call.func.id == "offset":
        if len(call.args) != 1 or options:
            raise InputError(
                f"In the formula {text!r}, offset() takes one value, on the log scale."
            )
        return Special("offset", as_term(call.args[0]))
    if len(call.args) != 1 or set(options) - {"k", "by"}:
        raise InputError(
            f"The formula {text!r} has {factor.expr}, and s() takes one variable, with k and by if "
            "wanted, as in s(age, by=sex, k=20)."
        )
    knots = options.get("k", ast.Constant(KNOTS))
    if not (isinstance(knots, ast.Constant) and isinstance(knots.value, int) and knots.value > 2):
        raise InputError(f"In the formula {text!r}, give s() a whole number k of 3 or more knots.")
    enforce("terms", knots.value, "Give s() fewer knots.")
    if isinstance(options.get("by"), ast.Constant):
        raise InputError(f"In the formula {text!r}, by takes a column's name, with no quotes.")
    by = (as_term(options["by"]),) if "by" in options else ()
    return Special("smooth", as_term(call.args[0]), by, knots.value)


def _tree(expression: str) -> tuple[ast.expr, list[str]]:
    """An expression's syntax tree, and the quoted names for which it has ``quoted_0_`` and so on."""
    names = re.findall(r"`[^`]*`", expression)
    code = re.sub(r"`[^`]*`", lambda name: f"quoted_{names.index(name[0])}_", expression)
    return ast.parse(code, mode="eval").body, names
