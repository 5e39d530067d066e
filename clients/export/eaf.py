"""An EMGLAB annotation file."""

from pathlib import Path

from ..curation.capture import Capture

_NAMESPACE = "http://ece.wpi.edu/~ted"  # fixed by the format


def write(capture: Capture, path: Path) -> None:
    with path.open("x", encoding="ascii") as file:
        file.write(f'<?xml version="1.0" encoding="ASCII"?>\n<emglab_annotation_file xmlns="{_NAMESPACE}">\n')
        file.write("<emglab_version>0.01</emglab_version>\n<emglab_spike_header>\n")
        file.writelines(f"<{column}></{column}>\n" for column in ("time", "unit", "chan"))
        file.write("</emglab_spike_header>\n<emglab_spike_events>\n")
        file.writelines(
            f"{time_s:.6f} {unit} 1\n" for _, time_s, unit, _ in capture.firings[capture.firings["unit"] > 0].tolist()
        )
        valid = [str(number) for number, unit in capture.units.items() if unit.valid]
        file.write("</emglab_spike_events>\n<emglab_freeform>\n")
        file.write(f'<valid_units size="1 {len(valid)}" class="double">{" ".join(valid)}</valid_units>\n')
        file.write("</emglab_freeform>\n</emglab_annotation_file>\n")
