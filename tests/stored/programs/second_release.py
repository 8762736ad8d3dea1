"""A user's program, written against the second 0.1.0. It is never edited to suit a later release.

It works in the current folder, and prints its results as JSON. The data are synthetic: each
covariate multiplies a death rate of 0.05 by a known factor. That release projected every `band` as
the first, so the program asks only for that one.
"""

import itertools
import json

import numpy as np
import pandas as pd

import bayes_mlfi as mlfi

BANDS = {0: 1, 1: 2, 2: 4}
FLAGS = {"horizon": 1.5, "by": 0.5, "premium": 1.2, "shocks": 0.8, "body_mass": 1.1}
PERSON = {"horizon": 1, "by": 1, "premium": 0, "shocks": 1, "body_mass": 0}

cells = pd.DataFrame(itertools.product(BANDS, *[(0, 1)] * len(FLAGS)), columns=["band", *FLAGS])
rate = 0.05 * cells["band"].map(BANDS) * np.prod([FLAGS[n] ** cells[n] for n in FLAGS], axis=0)
cells = cells.assign(events=(1e6 * rate).round(), exposure=1e6, synthetic=1)
cells[["from", "to"]] = "Alive", "Dead"
quickly = {"seed": 1, "draws": 50, "tune": 200, "chains": 2, "progress": False}
model = mlfi.Model(
    states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=" + ".join(["C(band)", *FLAGS])
)
model.fit(cells, **quickly).save("fit.nc")
fit = mlfi.load("fit.nc")
people = pd.DataFrame([PERSON | {"age": age, "band": 0, "count": 10} for age in (70, 80)])
fitted = {
    "ratios": fit.hazard_ratios()["ratio"].tolist(),
    "years": fit.project(20, band=0, **PERSON).expectancy().summary()["mean"].tolist()[:1],
    "book": fit.portfolio(people, mlfi.Annuity(1000)).summary()["mean"].tolist(),
}

ages = pd.DataFrame({"Age": np.arange(60, 100), "from": "Alive", "to": "Dead", "exposure": 1e6})
ages = ages.assign(events=(1e6 * np.exp(-10 + 0.09 * ages["Age"])).round(), synthetic=1)
aged = model.replace(formula="Age").fit(ages, **quickly)
aged.save("aged.nc")
fitted["first_rate"] = aged.project(70, Age=70).rates().sel(month=0).summary()["mean"].tolist()

paper = mlfi.published("sherris-wei-5", variant="static")
life = paper.project(age=[65, 75], state="stable", female=[0, 1])
table = pd.DataFrame({"age": np.arange(60, 100), "qx": 0.02})
own = paper.project(65, female=0, scenario=mlfi.Scenario(tables={"H -> Dead": table}))
cover = mlfi.LongTermCare(3000, waiting=3)
basis = mlfi.Assumptions(lapse=[0.05, 0.01], initial_expense=500, margin=0.05)
policies = pd.DataFrame(
    {
        "age": [70, 80],
        "female": [0, 1],
        "state": ["H", "D"],
        "Policy Year": [3, 9],
        "in_state": [0, 7],
    }
)
over = pd.DataFrame({"female": [0, 1], "count": [2, 3]})
exact = {
    "health": life.health_table().summary().select_dtypes("number").to_numpy().ravel().tolist(),
    "sojourn": own.sojourn().summary()["mean"].tolist(),
    "gross": own.level_premium(cover, months=240, assumptions=basis).summary()["mean"].tolist(),
    "card": own.rate_card("card.xlsx", cover, assumptions=basis)["mean"].tolist(),
    "book": paper.portfolio(policies, cover, premium=150).summary()["mean"].tolist(),
    "average": paper.project(65, over=over).expectancy().summary()["mean"].tolist(),
}
print(json.dumps({"fitted": fitted, "exact": exact}))
