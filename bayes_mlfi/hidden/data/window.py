"""Which of the data's years and cohorts a model takes, and what it says of the rest."""

import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.spec import ALL, Population

# The priors describe those born in 1900, and one rate of improvement cannot span two centuries and
# their wars. So earlier cohorts are taken only where there would otherwise be few.
_EARLIEST, _ENOUGH = 1900, 40
_PEOPLE = {"male": "men", "female": "women", "total": "both sexes"}


def taken_from(given: pd.DataFrame, people: Population, source: str) -> Population:
    """The population, with whatever it leaves to the data filled in from the cells `given`."""
    known, age = given.dropna().reset_index(), people.ages[0]
    if people.is_stated or known.empty:
        return people
    stated = people.model_dump()
    if stated["last_year"] == ALL:
        stated["last_year"] = int(known["year"].max())
    if stated["cohorts"] == ALL:
        years = known["year"][(known["age"] == age) & (known["year"] <= stated["last_year"])]
        if years.nunique() < 2:
            raise InputError(
                f"{source}: the model follows each cohort from age {age}, and the data have that age "
                f"in fewer than two years up to {stated['last_year']}. They have the ages "
                f"{known['age'].min()} to {known['age'].max()}, from {known['year'].min()}. Set ages "
                "or last_year in the model's [population]."
            )
        first, last = int(years.min()) - age, int(years.max()) - age
        stated["cohorts"] = (max(first, min(_EARLIEST, last + 1 - _ENOUGH)), last)
    elif stated["cohorts"][1] + age > stated["last_year"]:
        raise InputError(
            f"{source}: the data end in {stated['last_year']}. In the model's [population], end the "
            f"cohorts by {stated['last_year'] - age}."
        )
    return Population(**stated)


def account(given: pd.DataFrame, people: Population, by_sex: bool) -> list[str]:
    """A note on whom the model takes and what it leaves out, unless it takes all that was given."""
    known = given.dropna().reset_index()
    years, (first, last) = people.years, people.cohorts
    born = (known["year"] - known["age"])[
        known["year"].between(years[0], years[-1]) & known["age"].isin(range(*people.ages))
    ]
    left_out = {
        _span(known["year"].min(), years[0] - 1): known["year"].min() < years[0],
        _span(years[-1] + 1, known["year"].max()): known["year"].max() > years[-1],
        f"those born before {first}": born.min() < first,
        f"those born after {last}": born.max() > last,
        f"ages under {people.ages[0]}": known["age"].min() < people.ages[0],
        f"ages from {people.ages[1]}": known["age"].max() >= people.ages[1],
    }
    parts = [part for part, applies in left_out.items() if applies]
    if not (parts or by_sex):
        return []
    who = f"{_PEOPLE[people.sex]} (sex = {people.sex!r})" if by_sex else "those"
    note = f"The model takes {who} born {first} to {last}, in the years {years[0]} to {years[-1]}."
    if parts:
        note += f" It leaves out {', '.join(parts)}."
    return [f"{note} Its [population] chooses them."]


def whom(people: Population) -> str:
    """What each result of a fit says, where the data had a choice of sex."""
    return f"The fit is of {_PEOPLE[people.sex]}, from {people.years[0]} to {people.years[-1]}."


def _span(first: int, last: int) -> str:
    return f"the year {first}" if first == last else f"the years {first} to {last}"
