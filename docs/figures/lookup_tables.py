"""The picture of the page on lookup tables, from the results of benchmarks/table_jobs.py."""

import json
from pathlib import Path

import matplotlib.pyplot as plt

RESULTS = Path(__file__).parents[2] / "benchmarks/results/tables.json"
ENTRANTS = {
    "model": ("the model's state", "o", "tab:gray"),
    "exported C": ("its lookup table, as exported C", "*", "tab:red"),
    "network": ("a 16×16 tanh network, float32", "^", "tab:blue"),
    "interpn": ("interpn's cubic table, as large", "s", "tab:green"),
}


def lookup_tables():
    results = json.loads(RESULTS.read_text())
    figure, panels = plt.subplots(3, 5, figsize=(11, 6.4), sharex=True)
    for panel, (name, result) in zip(panels.flat, results.items(), strict=False):
        errors = result["errors"]
        for entrant, (label, marker, colour) in ENTRANTS.items():
            if entrant in errors:
                point = result["ns"][entrant], errors[entrant]
                panel.loglog(*point, marker, color=colour, label=label, markersize=9, alpha=0.75)
        shown = [errors[entrant] for entrant in ENTRANTS if entrant in errors]
        panel.set_ylim(min(shown) / 3.5, max(shown) * 3.5)
        panel.set_title(f"{name}\n{result['inputs']} inputs, {result['runs']:,} runs", size=9)
        panel.minorticks_off()
        panel.tick_params(labelbottom=True)
    panels[0, 0].set_xlim(10, 1e5)
    for panel in panels.flat[len(results) :]:
        panel.axis("off")
    panels[-1, -1].legend(*panels[0, 0].get_legend_handles_labels(), loc="center", fontsize=8)
    figure.supxlabel("nanoseconds per call, on one thread")
    figure.supylabel("test RMSE over the output's standard deviation")
