"""Draw the manual's pictures: python docs/figures/draw.py [name ...]

Each module beside this one serves a page. Each of its public functions draws on a new matplotlib
figure, which is saved as docs/images/<function>.png, with hyphens for underscores. A name chooses a
module or a function; without names, everything is drawn.
"""

import inspect
import io
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).resolve()
IMAGES = HERE.parents[1] / "images"
STYLE = {
    "figure.figsize": (6.4, 3.6),
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 110,
}


def pictures():
    """Yield the page, the file's stem and the function of every picture."""
    for path in sorted(HERE.parent.glob("[!_]*.py")):
        if path != HERE:
            for name, value in runpy.run_path(str(path), run_name=path.stem).items():
                if inspect.isfunction(value) and value.__module__ == path.stem and name[0] != "_":
                    yield path.stem, name.replace("_", "-"), value


def save(function, path):
    image = io.BytesIO()
    with plt.rc_context(STYLE):
        function()
        plt.savefig(image, format="png")
    plt.close("all")
    # A palette makes the file about a third of the size.
    colours = Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    colours.save(path, optimize=True)


def main(names):
    plt.switch_backend("Agg")
    wanted = {name.replace("_", "-") for name in names}
    known = [({page.replace("_", "-"), stem}, stem, draw) for page, stem, draw in pictures()]
    choices = {name for keys, _, _ in known for name in keys}
    if wanted - choices:
        sys.exit(f"Unknown: {sorted(wanted - choices)}. Choose among {sorted(choices)}.")
    for keys, stem, draw in known:
        if not wanted or keys & wanted:
            path = IMAGES / f"{stem}.png"
            save(draw, path)
            print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main(sys.argv[1:])
