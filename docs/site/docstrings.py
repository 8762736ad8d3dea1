"""How mkdocstrings reads our docstrings."""

import re
from typing import Any

import griffe

GROUP = re.compile(r"^(\**\w+(?:, \**\w+)+)\n((?:    .*\n)+)", re.MULTILINE)


class SplitGroupedParameters(griffe.Extension):
    """Give each name of ``draws, seed`` its own entry, or all show the first's type and default."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite one docstring, before it is parsed."""
        if obj.docstring:
            obj.docstring.value = GROUP.sub(
                lambda found: "".join(f"{name}\n{found[2]}" for name in found[1].split(", ")),
                obj.docstring.value + "\n",
            ).rstrip()
