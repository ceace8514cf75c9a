"""The answer to "was my data poisoned?", as metrics.json stores it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..defenses.base import Finding


def verdict_record(findings: "Sequence[Finding] | None", classes: Sequence[str]) -> dict[str, Any] | None:
    if findings is None:
        return None
    attacked = [{"class": classes[f.label], "suspects": f.suspects, "evidence": f.evidence} for f in findings]
    if attacked:
        lines = [f"The class {row['class']!r} looks attacked: {row['evidence']}." for row in attacked]
    else:
        lines = ["No class looks attacked. This is no proof that the data is clean."]
    return {"attacked_classes": attacked, "summary": " ".join(lines)}
