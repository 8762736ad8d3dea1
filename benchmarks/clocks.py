"""The time of a whole fit with a clock, over that of the same fit without, on synthetic people.

    python benchmarks/clocks.py [--people 20000] [--cases exact panel] [--cpu]

The exit status is 1 if a clock more than doubles the time.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import tomli_w
from measure import Scorecard, machine, mlfi
from plain_histories import MODEL, ORIGIN, STEP, spells, visits

FOLLOWED = {"clocks": {"followed": "entry"}}
CLOCKS = {
    "policy_year": ("policy_year", {"clocks": {"policy_year": "anniversaries"}}),
    "log(followed)": ("log(followed)", FOLLOWED),
    "s(followed)": ("s(followed)", FOLLOWED),
    "log(duration)": ("log(duration)", {"duration": {"states": ["D"]}}),
}
CASES = {
    "exact": {},
    "frailty": {"time": {"origin": ORIGIN, "step": STEP}},
    "continuous": {"formula": "age + female + bmi + score"},
    "panel": {"likelihood": "panel"},
}


def main() -> int:
    """Measure everything in one run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--clocks", nargs="+", default=list(CLOCKS), choices=CLOCKS)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    arguments, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "model.toml"), Path(folder, "synthetic.csv")

        def seconds(keys: dict[str, object]) -> float:
            """The quicker of two fits, since the first may compile."""
            model.write_text(tomli_w.dumps(keys))
            command = ("fit", model, data, "--out", Path(folder, "fit.nc"))
            costs = [mlfi(*command, allow=(3,)) for _ in range(2)]
            return min(cost.cpu_seconds if arguments.cpu else cost.seconds for cost in costs)

        for case in arguments.cases:
            rows, keys = spells(arguments.people, 1, continuous=case == "continuous"), CASES[case]
            rows, start = (visits(rows, 1), "time") if case == "panel" else (rows, "start")
            rows["policy_year"] = (
                1 + (rows[start] - rows.groupby("id")[start].transform("min")) // 1
            )
            rows.to_csv(data, index=False)
            keys = MODEL | keys
            card.add(f"{case}, {arguments.people:,} people: whole fit (s)", plain := seconds(keys))
            for name in arguments.clocks:
                term, more = CLOCKS[name]
                if case != "panel" or "duration" not in more:
                    clocked = keys | more | {"formula": f"{keys['formula']} + {term}"}
                    card.add(f"  with {name}, as a multiple", seconds(clocked) / plain, most=2)
    print(machine())
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
