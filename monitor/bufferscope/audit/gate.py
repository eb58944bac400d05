"""Applies the audit's findings to the curve, before the advice or any output sees it."""

from dataclasses import replace

import numpy as np

from bufferscope.core.estimate import LABEL_COLUMNS, LOSS_COLUMNS, Advice, Estimate
from bufferscope.core.finding import CURRENT, LARGER, LOSS, SMALLER, WAITS, WHAT_IF, Finding
from bufferscope.numerics.arrays import Bools, blanked


def gated(estimate: Estimate, more: tuple[Finding, ...] = ()) -> Estimate:
    """The estimate with each doubted figure withheld or widened. `more` are found elsewhere."""
    findings = (*more, *estimate.audit.findings)
    codes = {None, *(each.code for each in findings)}
    findings = tuple(sorted((f for f in findings if f.only_with in codes), key=_is_rider))
    if any(each.no_waits for each in findings):
        estimate = _without_waits(estimate)
    curve = dict(estimate.curve)
    withheld = {name: np.zeros(len(curve["loss"]), dtype=bool) for name in (LOSS, WAITS)}
    for finding in filter(lambda each: each.doubts, findings):
        rows = _rows(estimate, finding.where) & (curve["capacity"] > (finding.above or -1))
        if finding.factor is None:
            for name in finding.doubts:
                withheld[name] |= rows
            continue
        factor = np.where(rows, min(finding.factor, 1e300), 1)
        curve["loss_low"] = curve["loss_low"] / factor
        curve["loss_high"] = np.minimum(curve["loss_high"] * factor, 1)
    for name in curve.keys() - LABEL_COLUMNS:
        rows = withheld[LOSS if name in LOSS_COLUMNS else WAITS]
        curve[name] = blanked(curve[name], rows) if rows.any() else curve[name]
    lost = estimate.totals.shadow_lost
    return replace(
        estimate,
        curve=curve,
        audit=replace(estimate.audit, findings=findings, reasons=tuple(f.reason for f in findings)),
        advice=Advice() if withheld[WAITS].any() else estimate.advice,
        totals=replace(estimate.totals, shadow_lost=blanked(lost, withheld[LOSS][: len(lost)])),
    )


def _is_rider(finding: Finding) -> bool:
    return finding.only_with is not None


def _without_waits(estimate: Estimate) -> Estimate:
    known = np.where(np.isfinite(estimate.curve["loss_high"]), 0.0, np.nan)
    kept = LABEL_COLUMNS | LOSS_COLUMNS
    curve = {
        name: values if name in kept else blanked(values, np.ones(len(values), dtype=bool))
        for name, values in estimate.curve.items()
    }
    curve |= {"mean_wait": known, "p99_wait": known}
    if "on_time" in curve:
        curve["on_time"] = 1 - np.nan_to_num(curve["loss"]) + known
    observed = replace(estimate.observed, mean_wait=0.0, p99_wait=0.0, mean_jobs=None)
    return replace(estimate, curve=curve, observed=observed)


def _rows(estimate: Estimate, where: tuple[str, ...]) -> Bools:
    capacities, observed = estimate.curve["capacity"], estimate.observed
    # Under another rule or other traffic, any row may lie to either side of what was seen.
    if estimate.what_if or observed.policy not in (None, estimate.policy):
        sides = {SMALLER, LARGER, *[WHAT_IF] * estimate.what_if}
        return np.full(len(capacities), not sides.isdisjoint(where))
    own = np.inf if observed.capacity is None else observed.capacity
    side = np.where(np.isclose(capacities, own, 1e-9, 0), 1, 2 * (capacities > own))
    return np.array([each in where for each in (SMALLER, CURRENT, LARGER)])[side]
