"""Runs the tutorial's code and draws its pictures, into the current folder. Run it in images/."""

import re
from pathlib import Path

from matplotlib.figure import Figure

page = (Path(__file__).parent / "tutorial.md").read_text(encoding="utf-8")
found = {}
exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), found)

figure = Figure(figsize=(7, 2.6), layout="constrained")
one, many = figure.subplots(1, 2, sharey=True, subplot_kw={"xlabel": "hours", "xmargin": 0})
one.plot(found["hours"], found["course"], label=["blood", "tissue"])
one.set(title="one patient", ylabel="amount")
one.legend(frameon=False)
many.plot(found["hours"], found["courses"][:, :200, 0], color="C0", alpha=0.15, linewidth=0.7)
many.set(title="the blood of 200 patients")
figure.savefig("tutorial_drug.png", dpi=100)

figure = Figure(figsize=(7, 2.3), layout="constrained")
axes = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
for ax, plate, t in zip(axes, found["plates"], ("0.0005", "0.01", "10"), strict=True):
    image = ax.imshow(plate.reshape(found["n"], -1), vmin=0, vmax=1.2, cmap="inferno")
    ax.set(title=f"t = {t}")
figure.colorbar(image, ax=axes, label="temperature")
figure.savefig("tutorial_plate.png", dpi=100)
