"""Whether a result can be trusted, and why."""

from collections.abc import Iterable
from dataclasses import dataclass

STATUSES = "good", "doubtful", "bad"


@dataclass(frozen=True)
class Finding:
    """Something that was found, chosen or could not be checked.

    Attributes:
        code: its kind, for programs; docs/verdict.md lists them.
        status: the best verdict that it allows, so ``"good"`` for what is merely worth knowing.
        anchor: the name of the anchor that it is about, if any.
    """

    code: str
    message: str
    status: str = "good"
    anchor: str | None = None


@dataclass(frozen=True)
class Verdict:
    """``status`` is ``"good"``, ``"doubtful"`` or ``"bad"``: the worst of the ``findings``, which come worst first."""

    status: str
    findings: tuple[Finding, ...]

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> "Verdict":
        ordered = tuple(sorted(findings, key=lambda finding: -STATUSES.index(finding.status)))
        return cls(ordered[0].status if ordered else "good", ordered)
