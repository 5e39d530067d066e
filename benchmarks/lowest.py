"""The tests, in a new environment with the lowest version that pyproject.toml allows of each dependency."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (need for needs in project["optional-dependencies"].values() for need in needs)
    lowest = {need.replace(">=", "==") for need in (*project["dependencies"], *extras) if ">=" in need}
    with tempfile.TemporaryDirectory() as folder:
        # A copy, so that its kernels are compiled apart from the checkout's.
        subprocess.run(["git", "clone", "-q", ROOT, copy := Path(folder, "checkout")], check=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        python = Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python")
        subprocess.run([python, "-m", "pip", "install", "-q", "-e", f"{copy}[test]", *sorted(lowest)], check=True)
        return subprocess.run([python, "-m", "pytest", "-n", "3", *sys.argv[1:]], cwd=copy, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
