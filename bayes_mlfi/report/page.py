"""The diagnostics report: gather the evidence, and write it as one HTML file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import FIRST_CHAPTER, Chapter, Exhibit
from bayes_mlfi.charts.style import Chart, footnote
from bayes_mlfi.errors import InputError
from bayes_mlfi.families import replicates_of, reporting_of
from bayes_mlfi.outputs import PathLike, check_writable, replacing
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.interest import Interest
from bayes_mlfi.report import chapters, findings
from bayes_mlfi.report.layout import render
from bayes_mlfi.report.results import Results
from bayes_mlfi.report.sampler import chain_table
from bayes_mlfi.report.terms import Terms

type Extra = tuple[str, str, pd.DataFrame | Figure]


def write_report(
    posterior: Posterior,
    path: PathLike,
    *data: Any,
    title: str | None = None,
    profile: Mapping[str, Any] | None = None,
    product: Product | None = None,
    interest: Interest | None = None,
    extra: Sequence[Extra] = (),
    **terms_of_sale: Any,
) -> None:
    """Write the report whole, or leave what was there. `Fit.report` explains the arguments."""
    spec = posterior.spec
    check_writable(path)
    extras = [_exhibit(one) for one in extra]
    replicates = None if posterior.is_published and not data else replicates_of(posterior, data)
    results, terms = (
        Results(posterior, {} if profile is None else profile, product, interest, **terms_of_sale),
        Terms(posterior),
    )
    of_family = reporting_of(spec).chapters(posterior)

    parts: dict[str, Iterable[Exhibit]] = {
        FIRST_CHAPTER: of_family.pop(FIRST_CHAPTER, []),
        "The data": chapters.data(posterior),
        "The model": chapters.model(posterior),
        "Estimates": chapters.coefficients(terms, of_family.pop("Estimates", [])),
        **of_family,
    }
    found: list[Finding] = []
    if replicates is not None:
        chains = chain_table(posterior)
        parts["The fit against the data"] = chapters.against_data(replicates)
        parts["The sampler"] = chapters.sampling(terms, chains)
        moves = findings.prior_moves(posterior, results, terms)
        if moves is not None:
            parts["Prior sensitivity"] = chapters.priors(moves, posterior)
        found = findings.further_checks(replicates, chains, moves)
    parts["Expectancies and premiums" if results.premiums else "Expectancies"] = chapters.outcomes(
        results
    )
    parts["To repeat this"] = chapters.repeating(results, bool(data))

    shown = results.life.notes
    body = [
        Chapter(name, [_for_page(e, posterior, shown) for e in some])
        for name, some in parts.items()
    ]
    page = render(
        title=title or f"Report on {'a multi-state model' if spec.name == 'model' else spec.name}",
        subtitle=_subtitle(posterior),
        verdict=Verdict((*posterior.verdict.findings, *found)),
        caveats=posterior.record.caveats,
        synthetic=posterior.record.facts.synthetic,
        cautions=[note for note in shown if note not in posterior.caveats],
        results=results,
        extras=extras,
        chapters=[chapter for chapter in body if chapter.exhibits],
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _exhibit(given: Any) -> Exhibit:
    match given:
        case (str(title), str(reading), pd.DataFrame() | Figure() as content):
            notes = content.attrs.get("notes", ()) if isinstance(content, pd.DataFrame) else ()
            return Exhibit(title, reading, content, notes)
    raise InputError(
        "extra is a list of (title, sentence, content), where each content is a DataFrame or a "
        "matplotlib Figure. For a result, pass its summary()."
    )


def _for_page(exhibit: Exhibit, posterior: Posterior, shown: Sequence[str]) -> Exhibit:
    """Drop the notes that the top of the page has `shown`, and set a figure's others as text.

    A failure to converge stays in the image, which may be copied out of the page.
    """
    notes = exhibit.notes
    if isinstance(exhibit.content, Chart):
        notes = exhibit.content.notes
        footnote(exhibit.content, posterior.verdict.caveats)
    return replace(exhibit, notes=[note for note in notes if note not in shown])


def _subtitle(posterior: Posterior) -> str:
    spec, record = posterior.spec, posterior.record
    model = f"The {spec.variant} variant"
    if spec.name != "model":
        model += f" of {spec.name}"
    if spec.title:
        model += f": {spec.title}"
    if record.published is not None:
        return f"{model}. Estimates from {record.published.rstrip('.')}."
    return f"{model}. {posterior.size:,} posterior draws, under {posterior.likelihood_in_words}."
