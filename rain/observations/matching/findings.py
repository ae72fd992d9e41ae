"""Collect what RAIN found and assumed in matching a target to a model, and tell the user."""

import logging
import sys
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)


@dataclass
class Findings:
    """What the user should be told about one target, or one set of weights.

    Attributes:
        subject: What the findings are about, such as "The target for tas". It starts each line.
        notes: Short phrases that say what was found, such as "K to degC". They share one line.
        cautions: Sentences that say what was assumed and how to settle it, in which "it" is the
            subject. Each becomes a warning.
    """

    subject: str
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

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
        """Log the summary and the warnings."""
        for line in self.summary:
            # A script or a notebook that has not set up logging should be told too.
            if logger.isEnabledFor(logging.INFO) or not logger.isEnabledFor(logging.WARNING):
                logger.info("%s", line)
            else:
                print(line, file=sys.stderr)
        for line in self.warnings:
            logger.warning("%s", line)
