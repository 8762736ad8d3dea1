import pandas as pd

from bayes_mlfi.display import as_text


def test_years_and_ids_have_no_separator_and_amounts_do():
    labels = {"id": 12345678901234567, "start_year": 2012.0, "diagnosed": 2005}
    table = pd.DataFrame([labels | {"mean": 31400.0, "Birth Year": 1950, "events": 2012}])
    shown = ["12345678901234567", "2012", "2005", "31,400", "1950", "2,012"]
    assert as_text(table).iloc[0].tolist() == shown
