"""What a report shows, and how."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ReportOptions:
    negative_up: bool = False
    anonymous: bool = False  # no patient, file name or free text
    full: bool = False  # every unit's firing and every pair's discharges as well

    @property
    def upward(self) -> str:
        return f"{'Negative' if self.negative_up else 'Positive'} is upward."
