"""Forms of patients who do not exist, for the demo."""

import datetime
import random
from typing import Any

_COMPOSITIONS = ("a", "b", "b", "c", "c", "d")
_QUADRANTS = ("upper outer", "upper outer", "upper inner", "lower outer", "lower inner")
_TYPES = ("mass", "mass", "mass", "calcifications", "distortion", "asymmetry")
_CATEGORIES = ("1", "2", "3", "4a", "4b", "4c", "5")  # in order of suspicion


def breast_form(chance: random.Random, patient_id: str, day: datetime.date) -> dict[str, Any]:
    findings = [_finding(chance) for _ in range(chance.choice((0, 1, 1, 1, 2, 2, 3)))]
    worst = max((one["birads"] for one in findings), key=_CATEGORIES.index, default="1")
    return {
        "patient": {"id": patient_id, "sex": "female"},
        "date": day.isoformat(),
        "family_history": chance.choice(("yes", "no", "no", "no", "unknown")),
        "composition": chance.choice(_COMPOSITIONS),
        "findings": findings,
        "birads": worst,
        "conclusion": {"1": "Negative.", "2": "Benign.", "3": "Review in six months."}.get(
            worst, "Biopsy advised."
        ),
    }


def _finding(chance: random.Random) -> dict[str, Any]:
    suspicious = chance.random() < 0.4
    finding = {
        "type": chance.choice(_TYPES),
        "side": chance.choice(("left", "right")),
        "quadrant": chance.choice(_QUADRANTS),
        "size": chance.randint(10, 45) if suspicious else chance.randint(4, 28),
        "birads": chance.choice(_CATEGORIES[3:] if suspicious else _CATEGORIES[1:3]),
    }
    if finding["type"] == "mass":
        finding["shape"] = "irregular" if suspicious else chance.choice(("oval", "round"))
        margins = ("indistinct", "spiculated") if suspicious else ("circumscribed", "obscured")
        finding["margin"] = chance.choice(margins)
    return finding
