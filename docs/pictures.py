"""Draw the manual's pictures again: `python docs/pictures.py [name ...]`.

Each comes from a page's own code, from an example on its simulated data, or from the table of
benchmarks.
"""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "pictures"
# The page, and how many of its blocks lead up to the plot.
PAGES = {"mast": ("README.md", 1), "airline": ("docs/time-series.md", 2)}
SAVE = "\nimport matplotlib.pyplot, sys; matplotlib.pyplot.savefig(sys.argv[1], dpi=150)"


def draw_ratios(path: Path) -> None:
    """The filter's speed against the number of states, from the rows of docs/benchmarks.md."""
    table = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for ax, peer in zip(axes, ("dynamax", "statsmodels"), strict=True):
        cases = {
            "complete data, float64": f"filter / {peer}",
            "10% missing, float64": f"filter, 10% missing / {peer}",
            "10% missing, float32": f"filter, 10% missing / {peer}, in float32",
        }
        for label, case in cases.items():
            start = rf"\| (?:{peer}|sizes|float32) \| \((\d+), \d+\) {case} "
            found = re.findall(start + r"\|.* (\S+) x (faster|slower)", table)
            points = [(int(n), float(x) ** (1 if word == "faster" else -1)) for n, x, word in found]
            if points:
                ax.loglog(*zip(*sorted(points), strict=True), "o-", label=label)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(title=f"cfilt's filter against {peer}", xlabel="states")
        ax.set_xticks(states := [4, 9, 24, 48, 128], states)
        ax.minorticks_off()
        ax.grid(alpha=0.3)
    speeds = [0.5, 1, 2, 5, 10, 20]
    axes[0].set_yticks(speeds, ["2 x slower", "as fast", *(f"{x} x faster" for x in speeds[2:])])
    axes[0].legend()
    figure.savefig(path, dpi=150)


def draw(name: str) -> None:
    if name == "ratios":
        draw_ratios(FOLDER / "ratios.png")
        return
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
