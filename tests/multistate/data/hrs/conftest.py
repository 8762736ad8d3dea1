import pandas as pd
import pytest

ADLS = ["walkr", "dress", "bath", "eat", "bed", "toilt"]
ILLNESSES = ["diabe", "lunge", "hearte", "stroke"]


def _person(waves, **facts):
    """A synthetic woman born in January 1930, interviewed each July from wave 4.

    A wave is a status code, or her answers: "110000 0.00" is six ADLs, then four illnesses.
    """
    row = {"ragender": 2, "rabyear": 1930, "rabmonth": 1, "radyear": None, "radmonth": None}
    for wave, given in enumerate(waves, start=4):
        if isinstance(given, int):
            row[f"r{wave}iwstat"] = given
            continue
        row |= {f"r{wave}iwstat": 1, f"r{wave}iwendy": 1990 + 2 * wave, f"r{wave}iwendm": 7}
        for stem, answer in zip(ADLS + ILLNESSES, given.replace(" ", ""), strict=True):
            row[f"r{wave}{stem}"] = None if answer == "." else int(answer)
    return row | facts


@pytest.fixture
def person():
    return _person


@pytest.fixture
def survey():
    def build(*people):
        table = pd.DataFrame(people).astype(float)
        table.insert(0, "hhidpn", range(1010, 1010 + len(people)))
        return table

    return build
