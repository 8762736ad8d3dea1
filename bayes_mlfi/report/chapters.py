"""What the report shows, in order, and the sentence on how to read each thing."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version

import pandas as pd

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.errors import listing
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.replicates import Replicates
from bayes_mlfi.report import checks, demography, estimates, projections, sampler, uncertainty
from bayes_mlfi.report.quantities import Quantity
from bayes_mlfi.report.results import FEWER_DRAWS, Results
from bayes_mlfi.report.terms import Terms
from bayes_mlfi.spec.files import to_toml

_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "ess_bulk": "ESS", "r_hat": "R-hat"}


def data(posterior: Posterior) -> Iterator[Exhibit]:
    """What was read from the data, and its totals."""
    read = posterior.record.data
    if read is None:
        return
    yield Exhibit("What was read", "", read.facts, read.notes)
    yield Exhibit("Totals", posterior.totals_in_words, read.table)


def model(posterior: Posterior) -> Iterator[Exhibit]:
    """The model and its priors."""
    equations, _, priors = posterior.spec.describe().partition("\n\nPriors\n")
    yield Exhibit(
        "States and rates", "Rates are per person per year.", equations.partition("\n\n")[2]
    )
    if not posterior.is_published:
        lines = "\n".join(line.strip() for line in priors.splitlines())
        caption = "What was assumed before the data. A prior's second number is its sd."
        yield Exhibit("Priors", caption + _of_functions(posterior), lines)


def coefficients(terms: Terms, of_family: Iterable[Exhibit]) -> Iterator[Exhibit]:
    """Hazard ratios, the family's exhibits, prior against posterior, and every coefficient."""
    posterior, table = terms.posterior, terms.coefficients
    interval = "1.96 printed standard errors" if posterior.is_published else "the central 95%"
    if len(ratios := terms.in_figures(terms.ratios)):
        yield Exhibit(
            "Hazard ratios",
            f"Each dot is the factor by which a rate is multiplied, and its line spans {interval}. "
            "Right of 1 the transition comes sooner.",
            estimates.hazard_ratios(terms),
        )
        yield Exhibit("Hazard ratios in figures", "", _ratios(ratios))
    yield from of_family
    if not posterior.is_published:
        yield Exhibit(
            "Prior against posterior",
            "Grey is the prior's central 95%, and blue the posterior's. Where blue is much the "
            "shorter, the data decided; where it is as long, the prior did; where it lies outside "
            "the grey, they disagree.",
            estimates.prior_and_posterior(terms),
        )
    if posterior.record.facts.adjusted:
        effects = posterior.design_effects().dropna(subset="transition").drop(columns="period")
        yield Exhibit(
            "Design effects",
            "Each variance over what it would be if the intervals ignored the survey's weights, "
            "clusters and strata. At 2, the survey is worth half as many people drawn at random.",
            effects.rename(columns=lambda name: name.replace("_", " ")),
        )
    formats = {"ess_bulk": "{:,.0f}", "r_hat": "{:.3f}"}
    table = table.assign(
        **{n: table[n].map(f.format, na_action="ignore") for n, f in formats.items()}
    )
    bounds = f" The bounds span {interval}." if table["sd"].notna().any() else ""
    yield Exhibit(
        "Coefficients",
        f"For yearly rates, with age in years and nothing centred.{bounds}",
        table.rename(columns=_HEADINGS).reset_index(drop=True),
    )


def against_data(replicates: Replicates) -> Iterator[Exhibit]:
    """Crude against fitted rates, the predictive checks, and the residuals."""
    clocks, chance = replicates.clocks, "About one in twenty falls outside by chance"
    if clocks:
        title, dots = "Crude against fitted rates", "Dots are events over exposure"
        if replicates.of_pairs:
            title = "Observed against fitted states at the next visit"
            dots = (
                "Of those seen in one state, dots are the share found in another at the next visit"
            )
        yield Exhibit(
            title,
            f"{dots}, and the line is the fit for the same mix of people. They should scatter evenly "
            "around it. Neighbours with few events are pooled.",
            checks.crude_rates(replicates),
        )
    else:
        yield Exhibit(
            "Predictive check",
            f"Each dot is a total, and its bar holds 95% of the totals that the fit simulates. {chance}.",
            checks.predictive_totals(replicates),
        )
    for clock in clocks:
        yield Exhibit(
            f"Predictive check by {clock}",
            f"The band holds 95% of the data sets that the fit simulates, and dots are the real one. "
            f"{chance}; a run of them to one side is a pattern that the model lacks.",
            checks.predictive(replicates, clock),
        )
    if len(clocks) == 2:
        yield Exhibit(
            "Residuals by age and period",
            "Each cell is placed among its simulated values, on the scale of a standard normal. A "
            "good fit is pale and speckled. Stripes are missed effects of age (level), of period "
            "(upright) or of cohort (rising). Grey has no data.",
            checks.residuals(replicates),
        )


def sampling(terms: Terms, chains: pd.DataFrame) -> Iterator[Exhibit]:
    """R-hat, effective sample size, divergences, energy and ranks."""
    yield Exhibit(
        "R-hat and effective sample size",
        "Each dot is one of the sampled terms. All should lie below the level "
        "line, where the chains agree, and right of the upright one, where intervals are steady.",
        sampler.convergence(terms),
    )
    yield Exhibit(
        "The chains",
        "A divergence is a step that the sampler could not follow, and there should be none. BFMI "
        "measures how freely the energy moves, and should be over 0.3.",
        chains,
    )
    if "BFMI" in chains:
        yield Exhibit(
            "Energy",
            "The two shapes should be about as wide. If the changes are much the narrower, the "
            "sampler is slow to reach the posterior's tails.",
            sampler.energy(terms.posterior),
        )
    yield Exhibit(
        "Ranks",
        "For the terms with the largest R-hat, all draws are ranked together. Chains that agree are "
        "each level with their line; a slope or a hump is a chain that stayed somewhere of its own.",
        sampler.ranks(terms),
    )


def priors(table: pd.DataFrame, posterior: Posterior) -> Iterator[Exhibit]:
    """Prior sensitivity."""
    yield Exhibit(
        "Wider and narrower priors",
        "The draws are reweighted as if every prior's sd were changed at once. The headline results "
        "come first, then the coefficients that move most. Inside the grey, a change is under a "
        "tenth. This says nothing of priors that are centred elsewhere.",
        uncertainty.prior_sensitivity(table, posterior.caveats),
    )


def outcomes(results: Results) -> Iterator[Exhibit]:
    """Expectancies and premiums, with the split of their uncertainty."""
    bands = " Bands hold the central 95%." if results.varies else ""
    yield Exhibit(
        "Survival",
        f"The chance of being alive at each age; the area under a line is a life expectancy.{bands}",
        projections.survival(results.sketch),
    )
    if len(results.spec.states) > 2:
        yield Exhibit(
            "Occupancy",
            f"The chance of being in each state at each age. Each panel has its own scale.{bands}",
            projections.occupancy(results.sketch),
        )
    yield Exhibit(
        "Rates ahead",
        f"The rates that these people meet as they age, which give every result here.{bands}",
        projections.rates(results.sketch),
    )
    twins = {name for name, states in results.spec.groups.items() if len(states) == 1}
    shown = [one for one in results.expectancies if one.label.partition(":")[2] not in twins]
    yield Exhibit(
        "Expectancies",
        "Each is an average over lives. An interval is the doubt about that average, and not the "
        "spread between one life and another.",
        _side_by_side(shown, results.profiles) if len(results.profiles) <= 3 else _by_row(shown),
    )
    yield from demography.exhibits(results)
    if results.prices is not None and results.varies:
        yield Exhibit(
            "Premiums",
            "Each shape is the distribution of a premium, over its mean and its central 95%.",
            projections.premiums(results.prices),
        )
    if results.prices is not None:
        yield Exhibit("Premiums in figures", results.what(), _by_row(results.premiums))
    variances = results.variances()
    draws = min(results.draws, FEWER_DRAWS)
    if results.varies:
        rows = [one.named(profile) for one in results.headline for profile in results.profiles[:3]]
        cut = []
        if len(rows) < len(variances):
            cut.append("The first three profiles are drawn; the table has all.")
        yield Exhibit(
            "Where the uncertainty comes from",
            "In a large group the luck of single lives averages out. What is left is doubt about the "
            "parameters, which more data would narrow, and any about the future, which they would not.",
            uncertainty.variance_split(variances.loc[rows], (*cut, *results.life.notes)),
        )
    sds = (variances.loc[:, variances.any()] ** 0.5).rename(
        columns=lambda name: uncertainty.SOURCES[name].lower()
    )
    yield Exhibit(
        "Standard deviation by source",
        "In each result's own units. The squares add up to the variance of one person's outcome."
        + (f" From {draws:,} draws." if results.varies else ""),
        sds.rename_axis("result"),
    )


def repeating(results: Results, data_given: bool) -> Iterator[Exhibit]:
    """The seeds, settings, versions and model file."""
    posterior, setting = results.posterior, results.life.setting
    facts, record = {}, posterior.record
    if record.published is not None:
        facts["Estimates"] = record.published
    else:
        settings = (record.sampling.to_record() if record.sampling else {"by": "PyMC"}).items()
        facts["Sampling"] = ", ".join(f"{name} = {v}" for name, v in settings if v is not None)
        checked = " (the data given for this report have the same)" if data_given else ""
        facts["Hash of the data"] = f"{record.data_hash}{checked}"
        versions = record.versions.items()
        facts["Fitted with"] = ", ".join(f"{name} {number}" for name, number in versions)
    facts["Projection"] = f"seed = {setting.seed}, draws = {results.draws}"
    packages = ("bayes-mlfi", "numpy", "numba", "arviz-stats", "matplotlib")
    facts["Reported with"] = ", ".join(f"{name} {version(name)}" for name in packages)
    yield Exhibit("Seeds and versions", "", facts)
    yield Exhibit(
        "The model file",
        "Saved as a .toml file, this is the model." + _of_functions(posterior),
        to_toml(posterior.spec).strip(),
    )


def _of_functions(posterior: Posterior) -> str:
    """A further sentence, if some priors are not in the model file."""
    if not posterior.prior_functions:
        return ""
    return (
        f" But the prior of {listing(posterior.prior_functions)} was a Python function, which the fit "
        "does not keep. Its variables are among the coefficients."
    )


def _ratios(ratios: pd.DataFrame) -> pd.DataFrame:
    """The hazard ratios as text, with a column for each effect if they fit across the page."""
    cells = [
        "{:#.3g} ({:#.3g} to {:#.3g})".format(*row)
        for row in ratios[["ratio", "lower", "upper"]].to_numpy()
    ]
    table = ratios[["effect", "transition"]].assign(ratio=cells).reset_index(drop=True)
    if table["effect"].nunique() > 4:
        return table
    return table.pivot_table("ratio", "transition", "effect", aggfunc="first", sort=False)


def _by_row(quantities: list[Quantity]) -> pd.DataFrame:
    rows = [
        {"result": one.name, "profile": profile} | one.summary(profile)
        for one in quantities
        for profile in one.draws
    ]
    return pd.DataFrame(rows).rename(columns=_HEADINGS)


def _side_by_side(quantities: list[Quantity], profiles: list[str]) -> pd.DataFrame:
    def cell(found: dict[str, str]) -> str:
        return "{mean} ({lower} to {upper})".format(**found) if found["sd"] else found["mean"]

    columns = {p or "mean": [cell(one.summary(p)) for one in quantities] for p in profiles}
    return pd.DataFrame({"quantity": [one.name for one in quantities]} | columns)
