"""Parsing formulas. A model file never runs code, so each is checked against what is allowed."""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import LIMITS, enforce
from bayes_mlfi.multistate.predictor import specials
from bayes_mlfi.multistate.predictor.specials import special_of

ARITHMETIC = ("log", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
FUNCTIONS = ("bs", "cr", "poly", "C", "I", "center", "scale", *ARITHMETIC)
_MOST_PRODUCTS = 50_000  # of terms, in multiplying a formula out, before repeats are dropped
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UnaryOp, ast.USub, ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)


@lru_cache
def parse(text: str) -> SimpleFormula:
    """The parsed formula, once it is known to hold nothing but the allowed functions.

    A smooth brings the ordinary terms of its straight line with it.
    """
    terms: list[Term] = []
    for term in _stated(text):
        if (special := special_of(term)) and special.kind == "smooth":
            terms += _stated(special.line)
        terms.append(term)
    formula = SimpleFormula(list(dict.fromkeys(terms)))
    enforce("terms", len(formula), "Use a simpler formula.")
    _check_groups_differ(formula, text)
    if "1" not in [str(term) for term in formula]:
        raise InputError(f"The formula {text!r} removes the intercept, which every rate needs.")
    _variables_of(formula, text)
    return formula


@lru_cache
def ordinary(text: str) -> SimpleFormula:
    """The parsed formula without its group effects, smooths and offsets."""
    return SimpleFormula([term for term in parse(text) if not special_of(term)])


@lru_cache
def _stated(text: str) -> tuple[Term, ...]:
    """The terms that the text itself lists, with each special one as a `specials.Special`."""
    try:
        rest, groups = specials.without_groups(text)
        terms: list[Term] = []
        listed = _listed(rest, text)
        for node in _operations(rest) if groups else ():
            if node.operator.symbol == "-" and groups.keys() & set(_terms_of(node.args[-1])):
                raise InputError(
                    f"The formula {text!r} subtracts a group effect. List only those that you want."
                )
        for term in listed:
            found = []
            for factor in term.factors:
                if factor.expr in groups:
                    left, right = (_listed(side, text) for side in groups[factor.expr])
                    found += specials.group_effects(left, right, text)
                elif special := specials.called(factor, text):
                    found.append(special)
            if found and len(term.factors) > 1:
                raise InputError(
                    f"The formula {text!r} multiplies {found[0]} by another term, and it must stand "
                    "alone. For a curve or a slope in each group, write s(age, by=sex) or (age | region)."
                )
            for special in found:
                for inner in special.by if special.kind == "smooth" else ():
                    _check_ordinary(inner, special)
                if special.kind != "standard":
                    _check_ordinary(special.value, special)
            terms += [special.term for special in found] or [specials.WrittenTerm(term.factors)]
        return tuple(terms)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        problem = str(error).splitlines()[0]
        raise InputError(f"The formula {text!r} cannot be read: {problem}{_hint(text)}") from None


def _hint(text: str) -> str:
    """Advice on any words that stand side by side, outside quotes."""
    words = re.search(r"[^\W\d]\w*(?: +\w+)+", re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "+", text))
    return f" If {words[0]} is one column, put it in backticks: `{words[0]}`." if words else ""


def _listed(part: str, text: str) -> SimpleFormula:
    """The terms of a `part` of the text that has no group effect."""
    _check_expansion(part, text)
    formula = Formula(part)
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"The formula {text!r} should list terms only, as in 'age + female'.")
    return formula


def _check_groups_differ(formula: SimpleFormula, text: str) -> None:
    """Refuse one group effect under two spellings, such as ``(1 | a:b)`` and ``(1 | b:a)``."""
    seen: dict[tuple[frozenset[str], str], specials.Special] = {}
    for special in map(special_of, formula):
        if special and special.kind == "group":
            first = seen.setdefault((frozenset(special.by), spelled(special.value)), special)
            if first != special:
                raise InputError(
                    f"The formula {text!r} has {first} and {special}, which are the same. Keep one."
                )


def _check_ordinary(inner: str, special: specials.Special) -> None:
    if any(map(special_of, _stated(inner))):
        raise InputError(f"{special} cannot hold {inner}, which must be a term of its own.")
    if inner != "1" and not variables(inner):
        raise InputError(f"{special} needs a column of the data, and {inner} has none.")


def spelled(term: str) -> str:
    """One term in a standard spelling: ``sex:bs(age,df=4)`` as ``bs(age, df=4):sex``."""
    if term.isidentifier() or len(terms := _stated(term)) != 2:
        return term
    return ":".join(sorted(factor.expr for factor in terms[1].factors))


def bare(term: str) -> str:
    """A term without the quotes and braces around its factors, as ``a.b:g``. Priors may name it so."""
    if not re.search("[`{]", term) or special_of(parsed := _stated(term)[-1]):
        return term
    return str(Term(parsed.factors))


def implied(term: str) -> list[str]:
    """The terms that one stands for, as `spelled`: a smooth with its line, or a group's several."""
    if term.isidentifier() or not any(map(special_of, parse(term))):
        return [spelled(term)]
    return [spelled(str(one)) for one in parse(term) if str(one) != "1"]


@lru_cache
def variables(text: str) -> tuple[str, ...]:
    """The columns that a formula uses, in order."""
    return _variables_of(parse(text), text)


@lru_cache
def without(text: str, name: str) -> str:
    """A formula less its terms that use a variable."""
    if name not in variables(text):
        return text
    terms = [str(term) for term in _stated(text) if str(term) != "1"]
    return " + ".join(term for term in terms if name not in variables(term)) or "1"


@lru_cache
def uses(text: str) -> tuple[tuple[str, str], ...]:
    """Each variable and each use of it: a ``term``, ``category`` (in ``C()``), ``number`` or ``group``."""
    return tuple(_uses(text))


def _uses(text: str) -> Iterator[tuple[str, str]]:
    for factor in (factor for term in parse(text) for factor in term.factors):
        if special := factor.metadata.get("special"):
            if special.kind == "group":
                yield from uses(special.value)
                yield from ((name, "group") for name in special.by)
            elif special.kind == "standard":
                yield from ((name, "category") for name in special.by)
            else:
                yield from ((name, "number") for name in variables(special.value))
        elif factor.eval_method.value == "lookup":
            yield factor.expr, "term"
        elif factor.eval_method.value == "python":
            inside = re.match(r"C\(`?([\w .-]+)`?[,)]", factor.expr)
            for name in _vet(factor.expr, text):
                yield name, "category" if inside and inside[1] == name else "number"


@lru_cache
def idle_arithmetic(text: str) -> tuple[str, ...]:
    """A warning for each operator that looks like arithmetic, and does nothing to the terms."""
    found: dict[Any, tuple[str, str]] = {}
    for node in _operations(specials.without_groups(text)[0]):
        symbol = node.operator.symbol
        if len(node.args) != 2 or symbol not in ("**", "^", "-", "*", ":"):
            continue
        left, right = (_terms_of(side) for side in node.args)
        if symbol == "-" and len(right) == 1 and right[0] not in left and right != ["1"]:
            if left:
                found[node] = symbol, f"{left[-1]} - {right[0]}"
        elif len(left) == 1 and symbol in ("**", "^") and right != ["1"]:
            inner = found.pop(node.args[0], None)  # (age - 65)**2 is one calculation
            found[node] = symbol, f"{f'({inner[1]})' if inner else left[0]}**{right[0]}"
        elif symbol in "*:" and len(left) == 1 and left == right:
            found[node] = symbol, f"{left[0]} * {left[0]}"
    return tuple(
        f"In the formula {text!r}, {symbol} acts on terms and is not arithmetic, so it "
        f"changes nothing here. To calculate with a column, write I({idle})."
        for symbol, idle in dict.fromkeys(found.values())
    )


def _terms_of(node: Any) -> list[str]:
    return [str(term) for term in node.to_terms()]


def _operations(text: str) -> list[ASTNode]:
    """The formula's operators, each after those inside it."""
    found, pending = [], [DefaultFormulaParser().get_ast(text)]
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            found.append(node)
            pending.extend(node.args)
    return found[::-1]


def _check_expansion(part: str, text: str) -> None:
    """Refuse a formula that multiplies out to too many products of terms, before any is made."""
    sizes: dict[ASTNode, float] = {}
    for node in _operations(part):
        sides = [sizes[side] if isinstance(side, ASTNode) else 1.0 for side in node.args]
        size = sum(sides)
        if node.operator.symbol in ("**", "^"):
            power = str(node.args[1])
            if not power.isdigit():
                raise InputError(
                    f"The formula {text!r} raises terms to a power that is not a whole number. To "
                    "calculate with a column, put it inside I(), as in I(age**0.5)."
                )
            size = max(sides[0] ** min(int(power), 20), min(int(power), 2 * _MOST_PRODUCTS))
        elif node.operator.symbol in ("*", ":"):
            size = sides[0] * sides[1] + size * (node.operator.symbol == "*")
        if size > _MOST_PRODUCTS:
            raise InputError(
                f"The formula {text!r} multiplies out to over {_MOST_PRODUCTS:,} products, and the "
                f"limit is {LIMITS['terms']} terms. List the interactions that you need."
            )
        sizes[node] = size


def _variables_of(formula: SimpleFormula, text: str) -> tuple[str, ...]:
    names: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if (special := factor.metadata.get("special")) and special.kind == "standard":
            names += special.by
        elif special:
            names += variables(special.value)
            names += special.by if special.kind == "group" else variables(special.line)
        elif factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names.extend(_vet(factor.expr, text))
    return tuple(dict.fromkeys(names))


def _vet(expression: str, text: str) -> list[str]:
    """Check one factor's syntax tree against the allowed list, and give the columns it names."""

    def refuse(what: str) -> InputError:
        return InputError(
            f"The formula {text!r} uses {what}, which is not allowed. "
            f"A formula may use arithmetic on columns, and {', '.join(FUNCTIONS)}. It may also "
            "have s() and offset(), each as a whole term."
        )

    quoted = re.findall(r"`([\w .-]+)`", expression)
    code = re.sub(r"`[\w .-]+`", "quoted_", expression)
    if "`" in code:
        raise refuse("a quoted name with more than letters, digits, spaces, dots and dashes")
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise refuse(repr(expression)) from None

    names = list(quoted)
    skipped: set[ast.AST] = set()
    for node in ast.walk(tree):
        if node in skipped:
            continue
        if not isinstance(node, _SYNTAX):
            raise refuse(repr(ast.unparse(node) or expression))
        if isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in (*FUNCTIONS, *(f"np.{name}" for name in ARITHMETIC)):
                raise refuse(f"{function}()")
            skipped.update(ast.walk(node.func))
            _check_sizes(node, function)
        elif isinstance(node, ast.BinOp):
            sides = (node.left, node.right)
            if any(_is_sequence(side) for side in sides) or (
                isinstance(node.op, ast.Pow) and not _has_name(node)
            ):
                raise refuse(repr(ast.unparse(node)))
        elif isinstance(node, ast.Name) and node.id != "quoted_":
            names.append(node.id)
    return names


def _check_sizes(call: ast.Call, function: str) -> None:
    """Refuse a basis that is too large. Its size must be a plain number, to be known before it is built."""
    if function in ("bs", "cr", "poly"):
        sizes = call.args[1:2] + [k.value for k in call.keywords if k.arg in ("df", "degree")]
        for size in sizes:
            if not (isinstance(size, ast.Constant) and isinstance(size.value, int)):
                raise InputError(f"Give {function}() its size as a whole number, such as df=4.")
            enforce("terms", size.value, f"Give {function}() at most {LIMITS['terms']} columns.")


def _is_sequence(node: ast.AST) -> bool:
    text = isinstance(node, ast.Constant) and not isinstance(node.value, int | float)
    return text or isinstance(node, ast.List | ast.Tuple)


def _has_name(node: ast.AST) -> bool:
    called = {call.func for call in ast.walk(node) if isinstance(call, ast.Call)}
    return any(isinstance(part, ast.Name) and part not in called for part in ast.walk(node))
