"""Runs the README's three scripts, and draws what they have computed."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

FOLDER = Path(__file__).absolute().parent
sys.path.append(str(FOLDER.parents[1] / "demos"))
import plotting  # noqa: E402


def solution(names: dict, cmap: str) -> plt.Figure:
    figure, axis = plt.subplots(figsize=(4, 3.2), layout="constrained")
    cells = plotting.gather_cells(names["u"])
    figure.colorbar(plotting.colour(axis, *cells, cmap=cmap), label="u")
    axis.add_patch(plt.Rectangle((0, 0), 1, 1, fill=False, color="grey"))
    return figure


def beam(names: dict) -> plt.Figure:
    failure = names["failure"]
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 2.6), width_ratios=(3, 1), layout="constrained"
    )
    corners, damage = plotting.gather_cells(failure.fracture.damage)
    shown = plotting.colour(left, corners, damage, cmap="YlOrRd", vmin=0)
    figure.colorbar(shown, label="damage")
    left.triplot(plotting.triangles(corners)[0], color="black", linewidth=0.1)
    right.plot(50 * failure.displacements, failure.curve)  # The work is for a unit of thickness.
    right.set(xlabel="deflection, mm", ylabel="force, N")
    return figure


readme = (FOLDER.parents[1] / "README.md").read_text()
results: list[dict] = [{}, {}, {}]
for script, names in zip(re.findall(r"```python\n(.*?)```", readme, re.S), results, strict=True):
    exec(script, names)
figures = solution(results[0], "RdBu_r"), solution(results[1], "viridis"), beam(results[2])
for name, figure in zip(("poisson", "energy", "failure"), figures, strict=True):
    plotting.save(figure, path := FOLDER / f"readme_{name}.png")
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
