"""What an experiment returns, and helpers for making it."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

T = TypeVar("T")


class Report(NamedTuple):
    figure: Figure
    summary: list[str]
    numbers: dict[str, Any]

    def save(self, stem: Path) -> Path:
        stem.parent.mkdir(parents=True, exist_ok=True)
        text = json.dumps(self.numbers, indent=1, default=lambda array: np.asarray(array).tolist())
        Path(f"{stem}.json").write_text(text, encoding="utf-8")
        picture = Path(f"{stem}.png")
        self.figure.savefig(picture, dpi=90)
        return picture


def panels(
    columns: int, rows: int = 1, width: float = 3.6, height: float = 3.2
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    """Show a bar once the loop has lasted a few seconds."""
    return tqdm(items, desc=label, delay=3, leave=False, mininterval=1)
