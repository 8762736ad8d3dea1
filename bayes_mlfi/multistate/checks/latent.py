"""Can the data tell time in a state, wrong answers and a person effect from their priors, and apart?"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Predictor
from bayes_mlfi.posterior.draws import flattened
from bayes_mlfi.posterior.verdict import Finding

_PRIOR_DECIDES = 0.7  # posterior sd over prior sd: the prior then holds half of the information
_VAGUE = 0.3  # the same ratio, below which a term is known well however it is correlated
_ENTANGLED = 0.7  # a canonical correlation: one feature then explains half of another's variance
_FEWEST_DRAWS = 100
_FEATURES = {
    "phase_effect": "the phases",
    "phase_rate": "the phases",
    "misclassification": "wrong answers",
    "person_loading": "the person effect",
}


@dataclass(frozen=True)
class _Term:
    """One parameter of a feature, on the scale of its normal prior and free of any arbitrary sign."""

    feature: str
    name: str
    draws: np.ndarray  # (chain, draw)
    prior_sd: float
    from_study: bool = False  # a validation study is data too

    @property
    def width(self) -> float:
        return float(self.draws.std() / self.prior_sd)


def check_features(predictor: Predictor, values: Mapping[str, np.ndarray]) -> list[Finding]:
    """The findings on any bands, phases, wrong answers or person effect, from (chain, draw, ...)."""
    terms = _terms(predictor, values)
    if not terms:
        return []
    if terms[0].draws.size < _FEWEST_DRAWS:
        return [Finding.not_judged("against the prior", "warning", "there are too few draws.")]
    modes = _modes(terms, values) if predictor.latent.size else []
    if modes and modes[0].level == "failed":
        return modes  # a spread over several modes, or of chains that are stuck, measures nothing
    return [*modes, _against_the_prior(terms), *_told_apart(terms)]


def _terms(predictor: Predictor, values: Mapping[str, np.ndarray]) -> list[_Term]:
    latent, spec, draws = predictor.latent, predictor.spec, flattened(values)
    shape, found = values["intercept"].shape[:2], []
    labels = (label for some in latent.labels.values() for label in some)
    for term, label, sampled, sd in zip(
        latent.term, labels, latent.inner(draws).T, latent.prior()[1], strict=True
    ):
        if term == "person_loading":
            sampled, sd = abs(sampled), sd * np.sqrt(1 - 2 / np.pi)
        name = "{1}[{0}]".format(*label.split(": ", 1)) if ": " in label else f"{term}[{label}]"
        studied = term == "misclassification" and label in spec.priors.misclassification
        if term in _FEATURES:
            found.append(_Term(_FEATURES[term], name, sampled.reshape(shape), sd, studied))

    known = [f"{bands.TERM} {name}" for band, name in bands.band_names(spec).items() if band > 0]
    if known:
        design, effects = predictor.design, predictor.inner(draws)[..., EFFECTS]
        sds = predictor.coefficients(predictor.prior()[1])[:, EFFECTS]
        for t, k in np.argwhere(design.used & np.isin(design.columns, known)):
            name = f"{design.columns[k]}[{spec.transitions[t]}]"
            found.append(_Term("the bands", name, effects[:, t, k].reshape(shape), sds[t, k]))
    return found


def _modes(terms: list[_Term], values: Mapping[str, np.ndarray]) -> list[Finding]:
    """A finding on modes: whether chains' central 80% fail to overlap, or states have swapped names."""
    for term in terms:
        low, high = np.quantile(term.draws, [0.1, 0.9], axis=1)
        if low.max() > high.min():
            upper = term.draws.mean(axis=1) > (low.max() + high.min()) / 2
            sides = [listing(np.flatnonzero(side) + 1) for side in (~upper, upper)]
            message = (
                f"The chains sit in different modes of {term.feature}: {term.name} is low in chain "
                f"{sides[0]}, and high in chain {sides[1]}. Their average describes neither, and the "
                "number of chains in each says nothing of its probability. State priors that rule "
                "one out, or fit one feature at a time and compare the fits."
            )
            return [Finding("modes", "failed", message)]
    if "misclassification" in values and (values["misclassification"].mean((0, 1)) > 0.5).any():
        message = (
            "An answer is wrong more often than not, so two true states may have swapped their names. "
            "Give that error a prior from a validation study, or set first_state = 'known'."
        )
        return [Finding("modes", "warning", message)]
    if len(terms[0].draws) == 1:
        return [Finding.not_judged("modes", "warning", "one chain cannot show two. Run several.")]
    return [Finding("modes", "ok", "The chains all sit in the one near which they started.")]


def _against_the_prior(terms: list[_Term]) -> Finding:
    judged = [term for term in terms if not term.from_study]
    vague = [term for term in judged if term.width > _PRIOR_DECIDES]
    if not judged:
        return Finding("against the prior", "ok", "Every error rate rests on a validation study.")
    if not vague:
        widest = max(term.width for term in judged)
        message = f"The data inform {_features(judged)}: no sd is over {widest:.0%} of its prior's."
        return Finding("against the prior", "ok", message)
    return Finding(
        "against the prior",
        "warning",
        f"For {_features(vague)}, the data cannot tell some terms from their priors. The posterior sd "
        f"is {listing(f'{term.width:.0%} of the prior sd for {term.name}' for term in vague)}. Results "
        "that turn on these are largely assumed. State priors that you believe, or simplify the model.",
    )


def _told_apart(terms: list[_Term]) -> list[Finding]:
    """Findings on whether two features stand in for each other, by their terms' canonical correlation."""
    features = {term.feature: [t for t in terms if t.feature == term.feature] for term in terms}
    found, largest = [], 0.0
    for one, other in combinations(features.values(), 2):
        left, right = (_standardised(some) for some in (one, other))
        together = np.linalg.norm(np.linalg.qr(left)[0].T @ np.linalg.qr(right)[0], 2)
        largest = max(largest, float(together))
        i, j = np.unravel_index(abs(left.T @ right).argmax(), (len(one), len(other)))
        if together > _ENTANGLED and max(one[i].width, other[j].width) > _VAGUE:
            message = (
                f"The data cannot tell {one[0].feature} from {other[0].feature}: their terms have a "
                f"correlation of {together:.2f}, most of all {one[i].name} and {other[j].name}. The "
                "intervals allow for that, but the priors decide the split. Fit each alone and compare "
                "the fits, or fix one by outside evidence such as a validation study."
            )
            found.append(Finding("told apart", "warning", message))
    if found or len(features) < 2:
        return found
    message = f"The data tell {_features(terms)} apart; their largest correlation is {largest:.2f}."
    return [Finding("told apart", "ok", message)]


def _standardised(terms: list[_Term]) -> np.ndarray:
    """The terms' standardised draws, (draw, term)."""
    draws = np.column_stack([term.draws.ravel() for term in terms])
    return (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)


def _features(terms: list[_Term]) -> str:
    return " and ".join(dict.fromkeys(term.feature for term in terms))
