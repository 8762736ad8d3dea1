"""What pooling fits of several imputed data sets needs in any family.

The posterior given the observed data is the average of the imputations' posteriors, so their draws
are simply put together (Gelman et al., 2013, section 18.2). The imputations' chains are meant to
differ, so each keeps the findings that it had alone.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, listing, naming
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.spec.files import to_tables

_LEVELS = ("ok", "warning", "failed")
_FOR_DISPLAY = ("name", "title")


def check_poolable(posteriors: Sequence[Posterior]) -> None:
    """Refuse anything but two or more different fits of one model, with as many draws in each."""
    if len(posteriors) < 2:
        raise InputError("Pooling needs at least two fits, one for each imputed data set.")
    first, seen = posteriors[0], dict[bytes, int]()
    for number, one in enumerate(posteriors, 1):
        facts, both = one.record.facts, f"Fits 1 and {number}"
        if one.is_published or facts.prior or facts.imputations > 1:
            raise InputError(
                f"Fit {number} is not a fit of one data set ({one.origin.rstrip('.')}). Pool the "
                "fits of the imputed data sets, all at once."
            )
        if facts.unchecked:
            raise InputError(f"The checks of fit {number} did not finish. Fit it again.")
        ours, other = to_tables(first.spec), to_tables(one.spec)
        keys = [k for k in ours | other if ours.get(k) != other.get(k) and k not in _FOR_DISPLAY]
        if keys:
            raise InputError(
                f"{both} are of different models: they differ in {listing(keys)}. Fit one model to "
                "every imputed data set."
            )
        if (one.chains, one.size) != (first.chains, first.size):
            sizes = (f"{p.chains} chains of {p.size // p.chains:,} draws" for p in (first, one))
            raise InputError(
                f"{both} have {' and '.join(sizes)}. Each imputation must count alike, so fit each "
                "with the same chains and draws."
            )
        if facts.adjusted != first.record.facts.adjusted:
            raise InputError(
                f"Of {both.lower()}, only one was adjusted to the survey's design. See their verdicts."
            )
        if differing := _variables(first) ^ _variables(one):
            raise InputError(
                f"{both} differ in {naming('the variable', 'the variables', sorted(differing))}. "
                "Give every fit the same prior functions and additions."
            )
        digest = hashlib.sha256(b"".join(values.tobytes() for values in one.arrays().values()))
        if (earlier := seen.setdefault(digest.digest(), number)) != number:
            raise InputError(
                f"Fits {earlier} and {number} have the same draws. Give each fit once, and check "
                "that the imputed data sets differ in a covariate of the model."
            )


def _variables(posterior: Posterior) -> set[str]:
    extra = posterior.idata["extra"].data_vars if "extra" in posterior.idata.children else ()
    return {*map(str, posterior.reported.data_vars), *map(str, extra)}


def pooled_record(records: Sequence[Record]) -> Record:
    """The first fit's record, with the facts, remarks and findings of them all."""
    first, count = records[0], len(records)
    assert first.data is not None
    facts = replace(
        first.facts,
        synthetic=any(one.facts.synthetic for one in records),
        doubted=any(one.facts.doubted for one in records),
        imputations=count,
    )
    read = {"Imputations": f"{count}, of which this is the first", **first.data.facts}
    return replace(
        first,
        facts=facts,
        verdict=_pooled_verdict([one.verdict for one in records]),
        remarks=tuple(dict.fromkeys(remark for one in records for remark in one.remarks)),
        data=replace(first.data, facts=read),
    )


def _pooled_verdict(verdicts: Sequence[Verdict]) -> Verdict:
    """For each check, the findings of the first imputation in which it fared worst."""
    by_check: dict[str, dict[int, list[Finding]]] = {}
    for number, verdict in enumerate(verdicts, 1):
        for finding in verdict.findings:
            by_check.setdefault(finding.check, {}).setdefault(number, []).append(finding)
    pooled = []
    for found in by_check.values():
        severity = {n: max(_LEVELS.index(one.level) for one in some) for n, some in found.items()}
        worst, poor = max(found, key=severity.__getitem__), [n for n in found if severity[n]]
        lead = f"In imputation {worst}:"
        if len(poor) > 1:
            lead = f"Imputations {listing(poor)} of {len(verdicts)} did not pass. {lead}"
        elif not poor:
            lead = f"No imputation has a warning. In imputation {worst}:"
        pooled += [replace(one, message=f"{lead} {one.message}") for one in found[worst]]
    return Verdict(tuple(pooled))


def stacked_chains(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """The variables that all the `groups` have, with each one's chains after the last one's."""
    names = [name for name in groups[0].data_vars if all(name in group for group in groups)]
    if not names:
        return xr.Dataset()
    parts = [group[names].drop_vars(["chain", "draw"], errors="ignore") for group in groups]
    try:
        joined = xr.concat(parts, "chain", join="exact")
    except ValueError:
        raise InputError(
            f"The fits' draws of {listing(names)} have different labels, so they cannot be pooled."
        ) from None
    return joined.assign_coords({name: np.arange(joined.sizes[name]) for name in ("chain", "draw")})


def averaged(tables: Sequence[pd.DataFrame], sums: list[str]) -> pd.DataFrame:
    """The mean over the imputations of each cell's `sums`. A cell that a table lacks counts as 0."""
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    cells = pd.concat([table[shared] for table in tables], ignore_index=True)
    keys = [name for name in shared if name not in sums]
    totals = cells.groupby(keys or (lambda _: 0), observed=True, sort=False)[sums].sum()
    return (totals / len(tables)).reset_index(drop=not keys)[shared]
