"""Draw the manual's pictures again: `python docs/pictures.py [name ...]`.

Each comes from a page's own code, or from an example on its simulated data.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "pictures"
# The page, and how many of its blocks lead up to the plot.
PAGES = {"mast": ("README.md", 1), "airline": ("docs/time-series.md", 2)}
SAVE = "\nimport matplotlib.pyplot, sys; matplotlib.pyplot.savefig(sys.argv[1], dpi=150)"


def draw(name: str) -> None:
    if name in PAGES:
        page, count = PAGES[name]
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
        program = ["-c", "\n".join(blocks[:count]) + SAVE]
    else:
        program = [str(ROOT / "examples" / f"{name}.py"), "--output"]
    subprocess.run([sys.executable, *program, FOLDER / f"{name}.png"], check=True, cwd=ROOT)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.png")):
        draw(name)
