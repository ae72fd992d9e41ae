"""What RAIN found and assumed in matching something to a model, to be told to the user."""

import logging
import sys
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)


@dataclass
class Findings:
    """Notes are phrases, which make one line. Cautions are clauses about "it", with their fix."""

    subject: str
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def summary(self) -> list[str]:
        """The line of notes, if there are any."""
        return [f"{self.subject}: {'; '.join(dict.fromkeys(self.notes))}."] if self.notes else []

    @property
    def warnings(self) -> list[str]:
        """A line for each caution."""
        return [f"{self.subject}: {caution}" for caution in dict.fromkeys(self.cautions)]

    def tell(self) -> None:
        """Log it all."""
        for line in self.summary:
            # A script or a notebook that has not set up logging should be told too.
            if logger.isEnabledFor(logging.INFO) or not logger.isEnabledFor(logging.WARNING):
                logger.info("%s", line)
            else:
                print(line, file=sys.stderr)
        for line in self.warnings:
            logger.warning("%s", line)
