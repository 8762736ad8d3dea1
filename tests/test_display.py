import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.display import as_text


def test_years_and_ids_have_no_separator_and_amounts_do():
    labels = {"id": 12345678901234567, "start_year": 2012.0, "diagnosed": 2005}
    table = pd.DataFrame([labels | {"mean": 31400.0, "Birth Year": 1950, "events": 2012}])
    shown = ["12345678901234567", "2012", "2005", "31,400", "1950", "2,012"]
    assert as_text(table).iloc[0].tolist() == shown


def test_a_sign_that_text_fonts_lack_is_set_as_mathematics_in_latex():
    people = pd.DataFrame({"female": [0, 1], "size": ["<30", "≥30"]})
    life = mlfi.published("sherris-wei-3", variant="static").project(90, over=people, by="size")
    assert r"$\geq$30 &" in life.health_table().to_latex()
