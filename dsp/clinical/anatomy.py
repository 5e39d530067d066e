"""The muscles of a routine exam, and the names that they go by. Roots are the usual ones; people differ."""

import re
from typing import NamedTuple


class Supply(NamedTuple):
    nerve: str = ""
    root: str = ""


ROUTINE = {
    "deltoid": Supply("axillary", "C5–C6"),
    "biceps": Supply("musculocutaneous", "C5–C6"),
    "triceps": Supply("radial", "C6–C8"),
    "brachioradialis": Supply("radial", "C5–C6"),
    "pronator teres": Supply("median", "C6–C7"),
    "flexor carpi radialis": Supply("median", "C6–C7"),
    "extensor digitorum": Supply("posterior interosseous", "C7–C8"),
    "extensor indicis": Supply("posterior interosseous", "C7–C8"),
    "abductor pollicis brevis": Supply("median", "C8–T1"),
    "first dorsal interosseous": Supply("ulnar", "C8–T1"),
    "abductor digiti minimi": Supply("ulnar", "C8–T1"),
    "infraspinatus": Supply("suprascapular", "C5–C6"),
    "trapezius": Supply("spinal accessory", "C3–C4"),
    "cervical paraspinals": Supply("dorsal rami", "cervical"),
    "thoracic paraspinals": Supply("dorsal rami", "thoracic"),
    "lumbar paraspinals": Supply("dorsal rami", "lumbar"),
    "iliopsoas": Supply("femoral", "L2–L3"),
    "adductor longus": Supply("obturator", "L2–L4"),
    "vastus lateralis": Supply("femoral", "L2–L4"),
    "vastus medialis": Supply("femoral", "L2–L4"),
    "tibialis anterior": Supply("deep fibular", "L4–L5"),
    "extensor hallucis longus": Supply("deep fibular", "L5–S1"),
    "fibularis longus": Supply("superficial fibular", "L5–S1"),
    "tibialis posterior": Supply("tibial", "L5–S1"),
    "gastrocnemius": Supply("tibial", "S1–S2"),
    "biceps femoris": Supply("sciatic", "L5–S2"),
    "gluteus medius": Supply("superior gluteal", "L4–S1"),
    "gluteus maximus": Supply("inferior gluteal", "L5–S2"),
    "frontalis": Supply("facial"),
    "orbicularis oculi": Supply("facial"),
    "masseter": Supply("trigeminal"),
    "genioglossus": Supply("hypoglossal"),
}
_OTHER_NAMES = {
    "deltoideus": "deltoid",
    "biceps brachii": "biceps",
    "triceps brachii": "triceps",
    "fcr": "flexor carpi radialis",
    "extensor digitorum communis": "extensor digitorum",
    "edc": "extensor digitorum",
    "extensor indicis proprius": "extensor indicis",
    "eip": "extensor indicis",
    "apb": "abductor pollicis brevis",
    "fdi": "first dorsal interosseous",
    "adm": "abductor digiti minimi",
    "anterior tibial": "tibialis anterior",
    "ta": "tibialis anterior",
    "ehl": "extensor hallucis longus",
    "peroneus longus": "fibularis longus",
}
_SIDES = {"left": "left", "l": "left", "lt": "left", "right": "right", "r": "right", "rt": "right"}
_SIDE = "|".join(_SIDES)
_WITH_SIDE = re.compile(rf"({_SIDE})[ .,]+(.+)|(.+?)[ ,(]+({_SIDE})[.)]?", re.IGNORECASE)


def name_and_side(text: str, side: str = "") -> tuple[str, str]:
    """`left deltoid` and `deltoid, left` both hold a side. One that is given apart wins."""
    if not (found := _WITH_SIDE.fullmatch(text)):
        return text, side
    return found[2] or found[3], side or _SIDES[(found[1] or found[4]).lower()]


def _usual_name(name: str) -> str:
    words = " ".join(name.casefold().replace("_", " ").replace("-", " ").split())
    return _OTHER_NAMES.get(words, words)


def muscle_key(name: str) -> str:
    """Names of one muscle, such as `Extensor digitorum communis` and `extensor-digitorum`, have one key."""
    return _usual_name(name).replace(" ", "-")


def supply_of(name: str) -> Supply:
    return ROUTINE.get(_usual_name(name), Supply())
