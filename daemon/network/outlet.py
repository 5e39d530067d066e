"""First assignments as a Lab Streaming Layer stream: a sample of unit, certainty and stream time for each discharge."""

from ...drivers.lsl import import_pylsl
from ...dsp.events import Potentials


class LslOutlet:
    def __init__(self, name: str, capture: str) -> None:
        self._lsl = lsl = import_pylsl()
        info = lsl.StreamInfo(name, "Markers", 3, lsl.IRREGULAR_RATE, lsl.cf_double64, capture)
        info.set_channel_labels(["unit", "certainty", "time_s"])
        self._outlet = lsl.StreamOutlet(info)

    def send(self, potentials: Potentials, now_s: float) -> None:
        """`now_s` is the stream time of the latest sample, from which each discharge's stamp is worked back."""
        clock = self._lsl.local_clock()
        for _, time_s, unit, certainty, _ in potentials.rows.tolist():
            if unit:
                self._outlet.push_sample([unit, certainty, time_s], clock - (now_s - time_s))
