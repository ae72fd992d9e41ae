"""Collect what RAIN found and assumed in matching a target to a model, and tell the user."""

import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rain.support.wording import listed

logger = logging.getLogger(__name__)


@dataclass
class Findings:
    """What the user should be told about one target, or one set of weights.

    Attributes:
        subject: What the findings are about, such as "The target for tas". It starts each line.
        notes: Short phrases that say what was found, such as "K to degC". They share one line.
        cautions: Sentences that say what was assumed and how to settle it, in which "it" is the
            subject. Each becomes a warning.
        is_told: Whether the user has been told of them.
    """

    subject: str
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    is_told: bool = False

    @property
    def summary(self) -> list[str]:
        """A list with one line that joins the notes, or an empty list if there are none."""
        if not self.notes:
            return []
        distinct_notes = dict.fromkeys(self.notes)
        return [f"{self.subject}: {'; '.join(distinct_notes)}."]

    @property
    def warnings(self) -> list[str]:
        """A line for each caution."""
        return [f"{self.subject}: {caution}" for caution in dict.fromkeys(self.cautions)]

    def tell(self) -> None:
        """Log the summary and the warnings, unless that has been done."""
        if self.is_told:
            return
        self.is_told = True
        for line in self.summary:
            # A script or a notebook that has not set up logging should be told too.
            if logger.isEnabledFor(logging.INFO) or not logger.isEnabledFor(logging.WARNING):
                logger.info("%s", line)
            else:
                print(line, file=sys.stderr)
        for line in self.warnings:
            logger.warning("%s", line)


def merged(by_site: Mapping[str, Sequence[Findings]]) -> list[Findings]:
    """Join several sites' findings, so that each remark is made once, with where it holds."""
    places: dict[tuple[str, str, str], dict[str, bool]] = {}  # whether each site's has been told
    for name, of_site in by_site.items():
        for found in of_site:
            for kind in ("notes", "cautions"):
                for remark in getattr(found, kind):
                    places.setdefault((found.subject, kind, remark), {})[name] = found.is_told
            found.is_told = True
    joined: dict[str, Findings] = {}
    for (subject, kind, remark), told in places.items():
        where = "every site" if len(told) == len(by_site) else listed(list(told))
        heading = f"{subject} at {where}"
        findings = joined.setdefault(heading, Findings(heading, is_told=True))
        getattr(findings, kind).append(remark)
        findings.is_told &= all(told.values())
    return list(joined.values())
