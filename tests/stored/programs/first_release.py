"""A user's program, written against the first 0.1.0. It is never edited to suit a later release.

It works in the current folder, and prints its results as JSON. The data are synthetic: each
covariate multiplies a death rate of 0.05 by a known factor.
"""

import contextlib
import io
import itertools
import json

import numpy as np
import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

BANDS = {"a": 1, "b": 2, "c": 4}
FLAGS = {"horizon": 1.5, "over": 0.5, "policy_year": 1.2, "histories": 0.8, "Größe": 1.1}
PERSON = {"horizon": 1, "over": 1, "policy_year": 0, "histories": 1, "Größe": 0}

cells = pd.DataFrame(itertools.product(BANDS, *[(0, 1)] * len(FLAGS)), columns=["band", *FLAGS])
rate = 0.05 * cells["band"].map(BANDS) * np.prod([FLAGS[n] ** cells[n] for n in FLAGS], axis=0)
cells = cells.assign(events=(1e6 * rate).round(), exposure=1e6, synthetic=1)
cells[["from", "to"]] = "Alive", "Dead"
model = mlfi.Model(
    states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=" + ".join(["band", *FLAGS])
)
model.fit(cells, seed=1, draws=50, tune=200, chains=2, progress=False).save("fit.nc")
fit = mlfi.load("fit.nc")
life = fit.project(age=20, band=list(BANDS), max_age=120, **PERSON)
fitted = {
    "events": model.check(cells).table["events"].tolist(),
    "coefficients": fit.summary()["mean"].tolist(),
    "expected": fit.goodness_of_fit(by="band")["expected"].tolist(),
    "years": life.expectancy().sel(quantity="life_expectancy").summary()["mean"].tolist(),
    "annuity": life.price(mlfi.Annuity(1000), interest=0.03).summary()["mean"].tolist(),
    "book": fit.portfolio(100, mlfi.Annuity(1000), age=80, band="b", **PERSON)
    .summary()["mean"]
    .tolist(),
}

paper = mlfi.published("sherris-wei-5", variant="trend")
scenario = mlfi.Scenario(trend_until=2030, scale={"H -> D": 1.1})
life = paper.project(65, 2012, "H", female=[0, 1], scenario=scenario)
cover = mlfi.LongTermCare(3000, waiting=3, cap=60) + mlfi.Annuity(1000) + mlfi.LumpSum(5000)
with contextlib.redirect_stdout(io.StringIO()) as printed:
    status = main(
        [
            "price",
            "sherris-wei-3",
            "--variant",
            "static",
            "--age",
            "70",
            "--set",
            "female=1",
            "--csv",
        ]
    )
exact = {
    "expectancy": life.expectancy().summary()["mean"].tolist(),
    "occupancy": life.occupancy().sel(month=120).summary()["mean"].tolist(),
    "price": life.price(cover, 0.04).summary()["mean"].tolist(),
    "level": life.level_premium(cover, months=240).summary()["mean"].tolist(),
    "reserves": life.reserves(cover, premium=500).sel(month=120).summary()["mean"].tolist(),
    "command": [status, *pd.read_csv(io.StringIO(printed.getvalue()))["mean"]],
}
print(json.dumps({"fitted": fitted, "exact": exact}))
