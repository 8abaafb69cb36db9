"""The two unit balls for p = 3."""

import dataclasses

import jaxshape as js
from experiments.report import Report, panels


@dataclasses.dataclass(frozen=True)
class Settings:
    pass


def run(settings: Settings) -> Report:
    figure, axes = panels(2)
    vertices = {}
    for ax, (name, F) in zip(
        axes, {"spread": js.spread(3), "chain": js.chain(3)}.items(), strict=True
    ):
        js.plot.unit_ball(F, ax=ax).set_title(f"{name}(3)")
        vertices[name] = js.extreme_points(F)
    summary = [
        f"The ball of {name}(3) has {len(points)} vertices." for name, points in vertices.items()
    ]
    return Report(figure, summary, vertices)
