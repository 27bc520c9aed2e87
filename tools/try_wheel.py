"""Build the wheel, install it away from the checkout, and see that it is whole and starts."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def files_of(package: Path) -> set[Path]:
    files = [path for path in package.rglob("*") if "__pycache__" not in path.parts]
    return {path.relative_to(package) for path in files if path.is_file()}


def try_wheel(folder: Path) -> None:
    """The dependencies are this environment's: installing them again would take minutes."""
    site = folder / "site"

    def run(*words: object) -> None:
        environment = os.environ | {"PYTHONPATH": str(site)}
        subprocess.run(list(map(str, words)), cwd=folder, env=environment, check=True)

    pip = (sys.executable, "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", ROOT)
    run(*pip, "install", "--no-deps", "--target", site, *folder.glob("*.whl"))
    if lost := files_of(ROOT / "habitatrf") - files_of(site / "habitatrf"):
        sys.exit(f"The wheel lacks {', '.join(map(str, sorted(lost)))}.")
    run(sys.executable, "-c", f"import habitatrf; assert {str(site)!r} in habitatrf.__file__")
    run(site / "bin" / "habitatrf", "init", "blank")
    run(sys.executable, "-c", "from habitatrf import *; from habitatrf.cli import app")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try_wheel(Path(scratch).resolve())
