from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi._model import spec_of
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.nation.checks import _check_deaths


def test_deaths_that_stop_early_are_judged_by_the_years_lived_until_then(nation_model):
    table = pd.DataFrame({"year": 2010, "sex": "female", "age": range(65, 75), "mx": 0.02})
    nation = read_data(spec_of(nation_model), [table]).nation
    found = _check_deaths(replace(nation, rows=nation.rows.assign(expected=0.021)), "deaths")
    fitted, seen = (-np.expm1(-10 * rate) / rate for rate in (0.021, 0.02))
    assert (
        f"from 65 to 75 against the data's is {fitted:.2f} years against {seen:.2f}"
        in found.message
    )
    assert found.level == "ok"
