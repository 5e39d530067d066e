import re
from pathlib import Path

from myostream.dsp.decomposition.parameters import PARAMETERS


def test_the_manual_has_todays_values():
    page = (Path(__file__).parents[3] / "docs/decomposition.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| ([\d.]+) \| ([\d.]+) \|", page, re.MULTILINE)
    assert len(rows) > 10
    for name, *values in rows:
        assert [getattr(PARAMETERS[electrode], name) for electrode in ("needle", "surface")] == [*map(float, values)]
