"""Judge what the fit has done to a study's estimates: correct for it, or say how much it took."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InputError
from .._base.logs import logged
from .._base.notes import Note, note
from .._base.wording import listed
from .._data.covariates import freedom
from .._data.labels import INTEGER
from .._inference.statistics import STATISTICS
from .._options.model import RESIDUAL
from .study import Study

if TYPE_CHECKING:
    from .._data.covariates.fit import Key
    from .._data.covariates.probes import Estimator

CUMULANTS = ("mu2", "mu3", "kappa4")
_NEGLIGIBLE = 0.01  # Standard errors. The manual promises twice this, since the bound is rough.


def _known(study: Study) -> freedom.Samples:
    """A level that has no ids, as the interaction of crossed factors, is passed over."""
    model, unknown = study.model, np.full(study.counts.shape, np.nan)
    levels, estimates = [*range(len(model.levels)), -1], study.estimates or {}

    def of(name: str) -> Floats:
        return estimates[name][:, levels] if name in estimates else unknown

    cumulants, errors = (np.array([of(name + end) for name in CUMULANTS]) for end in ("", "_se"))
    cumulants[getattr(study.options, "order", 2) - 1 :] = np.nan
    of_fits = np.array([(fit.parameters, fit.spilled) for fit in study.fits])
    rows, outcomes = study.counts[:, -1], study.outcome_numbers
    shares = rows / (np.bincount(outcomes, rows)[outcomes] if model.common_fit else rows)
    columns = of_fits[:, :1], of_fits[:, 1:], shares[:, None]
    known = study.counts, of("raw_variance"), cumulants, errors, *columns
    return freedom.Samples(model, hasattr(study.options, "correct_fit"), *known)


@np.errstate(all="ignore")
def with_correction(study: Study, estimator: Estimator, keys: Sequence[Key] = ()) -> Study:
    """The study with any `correction` that its options ask for. It must have its `estimates`.

    `keys` name each sample's by-group and fitted outcome, if they are not the study's own.
    """
    options, model = study.options, study.model
    assert study.first_stage is not None
    has_rows, probed = study.counts[:, -1] > 0, np.zeros(study.size, bool)
    if corrects := getattr(options, "correct_fit", False):
        known = _known(study)
        matters = ~(known.bound() < _NEGLIGIBLE * known.standard_errors())
        probed[:] = (matters & ~np.isnan(known.cumulants)).any(axis=(0, 2))
        if model.common_fit:
            probed = np.isin(study.outcome_numbers, study.outcome_numbers[probed])
    of_means = model.common_fit and bool(model.by) and "mean" in (study.estimates or ())
    has_errors = options.se and (of_means or corrects)
    if not (wanted := has_rows & (probed | has_errors)).any():
        return study
    from .._data.covariates.correction import Request

    keys, samples = keys or study.keys, dict[Any, int]()
    firsts = np.arange(study.size)  # Samples with one key share the first one's correction.
    for i in np.flatnonzero(wanted).tolist():
        firsts[i] = samples.setdefault(keys[i], i)
    order = getattr(options, "order", 2)
    request = Request(estimator, samples, probed, corrects, order, options.se)
    with logged("Probe the fit"):
        return replace(study, correction=study.first_stage.correction(request).at(firsts))


def _labelled_slopes(study: Study) -> Iterator[Note]:
    """A note for each numeric covariate whose codes have labels.

    Two neighbouring codes, such as 0 and 1, need none: their slope is a dummy's.
    """
    for name in study.model.numeric:
        labels = {
            int(code): label
            for column, code, label in sorted(study.findings.categories.labels)
            if column == name and INTEGER.fullmatch(code)
        }
        if labels and sorted(labels) != [first := min(labels), first + 1]:
            yield note("labelled_slope", covariate=name, label=labels[first], value=first)


def _refuse_absorbed(study: Study, overlaps: dict[int, freedom.Overlap | None]) -> None:
    """A small by-group can be absorbed by chance, so all must be."""
    absorbed = []
    for sample, overlap in overlaps.items():
        if (counts := study.counts[sample])[-2] > 1:
            pairs = np.argwhere(overlap.nested).tolist() if overlap else []
            absorbed.append([pair for pair in pairs if counts[pair[0]] > 1])
    if absorbed and all(absorbed):
        level, covariate = absorbed[0][-1]  # The innermost.
        name = study.model.categorical[covariate]
        raise InputError(
            f"The dummies of {name!r} absorb the level {study.model.levels[level]!r}: each of "
            "their categories lies in one of its units, so no effect is left to estimate. For "
            f"slopes from variation within the groups, leave {name!r} out of the covariates and "
            "use fit='within' (--fit within)."
        )


def _on_freedom(sample: freedom.Samples, spent: Floats, biases: Floats) -> Iterator[Note]:
    """A note for each level of one sample that has lost much of its freedom, or is moved."""
    model, is_moved = sample.model, sample.is_moved(biases)
    for level, name in enumerate((*model.levels, RESIDUAL)):
        say, facts, moves = list[str](), dict[str, Any](), []
        available = round(sample.freedoms[0, level])
        if (used := min(spent.item(level), available)) > sample.much[0, level]:
            say, facts = ["spent"], {"spent": round(used), "available": available}
            facts["share"] = used / available
        for order in np.flatnonzero(is_moved[:, 0, level]).tolist():
            now, bias = sample.cumulants[order, 0, level], biases[order, 0, level]
            title, share = (
                STATISTICS[CUMULANTS[order]].title,
                abs(bias) / max(abs(now), abs(now - bias)),
            )
            moves.append(f"its {title} from {now:.3g} to {now - bias:.3g} (by {share:.0%})")
        if say or moves:
            fewer = "fewer" if name == RESIDUAL or model.fit == "within" else "fewer_or_within"
            say += ["moved" if moves else "shrunk", "correct" if sample.can_correct else fewer]
            yield note("degrees_of_freedom", name, say, moves=moves and listed(moves), **facts)


def _on_singular(study: Study, sample: int) -> Iterator[Note]:
    """The lowest order that the correction cannot identify, if any."""
    if study.correction is not None:
        lacking = study.correction.lacks(getattr(study.options, "order", 2))[sample]
        if names := [STATISTICS[CUMULANTS[order]].title + "s" for order in np.flatnonzero(lacking)]:
            yield note("not_identified", say=["fitted_away"], moments=listed(names))


@np.errstate(all="ignore")
def notes_on_fit(study: Study) -> dict[int, list[Note]]:
    """Refuse dummies that absorb a level, and note by sample where the fit takes much of one."""
    stage, model, fits = study.first_stage, study.model, study.fits
    assert stage is not None
    corrects = getattr(study.options, "correct_fit", False)
    known = _known(replace(study, estimates=None) if corrects else study)
    is_shown = (study.counts[:, -1] > 0) & ~study.hidden
    depths, found = known.depths_at_risk() * is_shown, {}
    if depths.any() and model.fit == "pooled":
        found = stage.overlaps(int(depths.max()), int(study.counts[depths > 0, 0].min()))
    shown = [i for i in np.flatnonzero(is_shown).tolist() if fits[i].coefficients]
    overlaps = {i: found.get(stage.fit_of(study.keys[i])) for i in shown}
    _refuse_absorbed(study, overlaps)

    labelled, notes = list(_labelled_slopes(study)), dict[int, list[Note]]()
    for i, overlap in overlaps.items():
        notes[i] = [*_on_singular(study, i), *labelled]
        if depths[i] and not corrects and (overlap or model.fit == "within"):
            sample = known.at(i)
            effects = sample.pooled(overlap, fits[i].kept) if overlap else sample.within()
            notes[i][:0] = _on_freedom(sample, *effects)
    return notes
