"""What a report shows, and how."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, slots=True)
class ReportOptions:
    negative_up: bool | None = None  # of the samples; None is whichever makes a needle's sharp edges rise
    anonymous: bool = False  # no patient, file name or free text
    full: bool = False  # every unit's firing and every pair's discharges as well
    upward: str = ""  # says which way up the drawings are

    def turned(self, negative: int) -> "ReportOptions":
        """With that settled. `negative` is the sign of the samples that sharp edges go toward, or 0."""
        negative_up = negative < 0 if self.negative_up is None else self.negative_up
        upward = f"{'Negative' if negative_up else 'Positive'} samples are upward"
        if negative:
            rising = negative_up == (negative < 0)
            upward += ": sharp edges rise, as on a clinical machine" if rising else ": sharp edges fall"
        return replace(self, negative_up=negative_up, upward=f"{upward}.")
