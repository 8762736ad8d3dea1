"""Giving every copy of a stateful transform, such as ``center(age)``, what the data fixed.

Where one expression has the same call twice, formulaic passes the state to only one of them, and the
other learns again from whatever rows it is given. So each call gets a numbered name of its own, and
the state is looked up without the numbers.
"""

import re
from collections.abc import MutableMapping
from typing import Any, override

from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

_CALL = re.compile(r"(?<![\w.])(bs|cr|poly|center|scale)\(")
_NUMBER = re.compile(r"_copy_\d+(?=\()")


class Materializer(PandasMaterializer):
    """formulaic's materializer, changed so that repeated calls of a transform share their state."""

    @override
    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set]:
        if len(_CALL.findall(expr)) < 2:
            return super()._evaluate(expr, metadata, spec)
        copies: dict[str, Any] = {}

        def numbered(call: re.Match[str]) -> str:
            name = f"{call[1]}_copy_{len(copies)}"
            copies[name] = self.layered_context[call[1]]
            return f"{name}("

        code = _CALL.sub(numbered, expr)
        names, state = (
            LayeredMapping(copies, self.layered_context),
            _SharedState(spec.transform_state),
        )
        return stateful_eval(code, names, {}, state, spec), set()


class _SharedState:
    """The transforms' state, under keys that ignore the copies' numbers."""

    def __init__(self, state: MutableMapping[str, Any]) -> None:
        self._state = state

    def __contains__(self, key: str) -> bool:
        return _NUMBER.sub("", key) in self._state

    def __getitem__(self, key: str) -> Any:
        return self._state[_NUMBER.sub("", key)]

    def __setitem__(self, key: str, value: Any) -> None:
        self._state[_NUMBER.sub("", key)] = value
