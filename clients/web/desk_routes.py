"""What the page may ask of the desk."""

from typing import Any

from ...daemon.network.protocol import SIDES
from ...dsp.clinical.anatomy import muscle_key
from ...dsp.clinical.visits import muscle_name
from ...errors import UserError
from ..curation.capture import open_capture
from ..curation.limits import Reference, build_reference, checked_reference, load_references, save_references, side_of
from ..curation.patient import checked_patient
from .desk import Desk


def _built(desk: Desk, body: dict[str, Any]) -> Reference:
    wanted = checked_reference(body | {"ranges": {}, "source": "built"})
    names, exams = body.get("exams"), []
    for name in dict.fromkeys(map(str, names)) if isinstance(names, list) else []:
        capture = open_capture(desk.path_of(name))
        age = capture.patient.age if capture.patient else None
        if wanted.ages == (None, None) or (age is not None and not side_of(age, wanted.ages)):
            sides = [m for m in capture.muscles() if muscle_key(m.muscle) == muscle_key(wanted.muscle)]
            # The two sides of one person are not two people.
            exams += [(max(sides, key=lambda m: len(m.counted)), capture.units)] if sides else []
    return build_reference(wanted.muscle, wanted.ages, exams)


def change_limits(desk: Desk, body: dict[str, Any]) -> None:
    references = load_references(desk.exams)
    if "delete" in body:
        references = [each for k, each in enumerate(references) if k != body["delete"]]
    else:
        references.append(_built(desk, body) if "exams" in body else checked_reference(body))
    save_references(desk.exams, references)


def change_exam(desk: Desk, body: dict[str, Any]) -> None:
    match body.get("do"):
        case "start":
            if body.get("side", "") not in SIDES:
                raise UserError("The side is left or right.")
            muscle = muscle_name(str(body["muscle"])) if body.get("muscle") else None
            desk.start(checked_patient(body), muscle, body.get("side") or None)
        case "finish":
            desk.finish()
        case "open":
            desk.open(body.get("name"))
        case "go-on":
            desk.go_on(body.get("name"))
        case _:
            raise UserError("An exam can start, finish, open or go-on.")
