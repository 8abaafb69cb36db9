"""Redraw the pictures of the docs' examples: python -m experiments.pages.

The picture `figures/NAME-K.png` is the K-th figure that the page NAME opens.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def run_examples(page: Path) -> dict[Path, Figure]:
    """Run the page's Python blocks as one program, and return the figures that it shows."""
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    plt.close("all")
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    shown = re.findall(rf"\((figures/{page.stem}-(\d+)\.png)\)", text)
    return {page.parent / link: figures[int(number) - 1] for link, number in shown}


if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        if f"figures/{page.stem}-" in page.read_text(encoding="utf-8"):
            for path, figure in run_examples(page).items():
                figure.savefig(path, dpi=80)
                print(path.relative_to(DOCS.parent))
