"""What the analysis says of activity at rest. Found, looked for and not found, and not examined are kept apart."""

from .muscles import Muscle

NOT_EXAMINED = "not examined"
GRADED = {  # the columns of a routine report, by their titles
    "insertional": "Insertional activity",
    "fibrillations": "Fibrillations",
    "positive_waves": "Positive waves",
    "fasciculations": "Fasciculations",
    "other": "Other at rest",
    "recruitment": "Recruitment",
    "interference": "Interference pattern",
}
_PLUSES = ("0", "1+", "2+", "3+", "4+")
GRADES = {  # those that the examiner grades, and the grades
    "insertional": ("normal", "increased", "decreased"),
    "fibrillations": _PLUSES,
    "positive_waves": _PLUSES,
    "fasciculations": _PLUSES,
    "recruitment": ("normal", "reduced", "early"),
    "interference": ("full", "reduced", "discrete"),
}
AT_REST = {
    "fibrillations": ("fibrillation",),
    "positive_waves": ("positive_wave",),
    "fasciculations": ("fasciculation",),
    "other": ("myotonic", "complex_repetitive", "myokymic"),
}


def finding_of(muscle: Muscle, name: str) -> str:
    """`name` is a key of AT_REST."""
    found = [kind for kind in AT_REST[name] if kind in muscle.figures["spontaneous"].split("+")]
    if found:
        return ", ".join(found).replace("_", " ") if name == "other" else "found"
    return "none found" if muscle.figures["rest_s"] else NOT_EXAMINED
