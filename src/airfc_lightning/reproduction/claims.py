"""The records of ``claims.json``."""

from typing import Any

from airfc_lightning.reports.result_curves import value_label
from airfc_lightning.reproduction.measurements import FigureData
from airfc_lightning.reproduction.rules import Judge, combine
from airfc_lightning.reproduction.spec import Check, Claim

Record = dict[str, Any]


def judge_claims(name: int | str, figure: FigureData) -> list[Record]:
    """Each claim with its verdict under the first reading, and the others in ``readings``."""
    records = []
    for claim in figure.spec.claims:
        first, *others = figure.readings
        numbers = [check.value for check in claim.checks if check.rule == "equals"]
        records.append(
            {
                "figure": name,
                "claim": claim.claim,
                "paper": numbers[0] if numbers else "; ".join(map(_stated, claim.checks)),
                **_judge(claim, figure, first),
                "readings": {reading: _judge(claim, figure, reading) for reading in others},
            }
        )
    return records


def _judge(claim: Claim, figure: FigureData, reading: str) -> Record:
    results = []
    for check in claim.checks:
        y = check.y or figure.spec.y[0]
        curves = {name: figure.series(reading, name, y) for name in check.curves}
        sizes = (point.metrics["test/samples"] for point in figure.points)
        results.append(Judge(min(sizes) if y.endswith("accuracy") else None)(check, curves))
    measured = "; ".join(dict.fromkeys(text for _, text in results))
    if reading in claim.fitted_in:
        measured += "; a setting was fitted at this point"
        return {"measured": measured, "verdict": "inconclusive"}
    return {"measured": measured, "verdict": combine(verdict for verdict, _ in results)}


def _stated(check: Check) -> str:
    first, *others = check.curves
    if check.rule in ("above", "gap_closes"):
        relation = "above" if check.rule == "above" else "closes its gap to"
        text = f"{first} {relation} {', '.join(others)}"
    else:
        text = f"{', '.join(check.curves)}: {check.rule}"
    amount = f" {'within' if check.rule == 'flat' else 'by'} {check.by:g}" if check.by else ""
    span = (
        f" from {value_label(check.over[0])} to {value_label(check.over[1])}" if check.over else ""
    )
    result = f" ({check.y})" if check.y else ""
    return text + amount + span + result
