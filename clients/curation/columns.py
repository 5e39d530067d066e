"""The columns of the tables about units. They are the fields of the records that are listed."""

from collections.abc import Mapping
from typing import get_origin, get_type_hints

from ...daemon.codec import field_names
from ...dsp.events import JitterEstimate
from ...dsp.measures import Measures
from ...dsp.metrics.thresholds import Ramp, Thresholds

Row = Mapping[str, object]


def scalars(kind: type) -> list[str]:
    return [name for name, hint in get_type_hints(kind).items() if get_origin(hint) is not list]


_OF_UNIT = ("unit", "discharges", "valid", "accuracy", "reason", "site", "muscle", "side", "kind", "counted", "group")
_OF_PAIR = ("reason", "pair", "site", "methods", "agree", "comparable", "left_out", "activation", "start_s", "valid")
UNIT_COLUMNS = tuple(dict.fromkeys((*_OF_UNIT, *scalars(Measures))))
PAIR_COLUMNS = ("unit", "ipi_us", *field_names(JitterEstimate), *_OF_PAIR)
RAMP_COLUMNS = ("unit", "group", "valid", "ramp", *Ramp._fields, *Thresholds._fields, "force_unit")
TEMPLATE_COLUMNS = ("unit", "group", "valid", "channel", "time_ms", "amplitude")
