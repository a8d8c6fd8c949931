"""What a published run records of the machine, the software and the commit."""

import importlib.metadata
import os
import platform
import re
import subprocess
from pathlib import Path

# The name on the page, and that of the distribution.
PACKAGES = {
    "Numba": "numba",
    "NumPy": "numpy",
    "SciPy": "scipy",
    "libKriging": "pylibkriging",
    "scikit-learn": "scikit-learn",
    "egobox": "egobox",
    "SMT": "smt",
    "OpenTURNS": "openturns",
    "GPBoost": "gpboost",
    "hetgpy": "hetgpy",
    "interpn": "interpn",
}


def describe():
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    vectors = "neither AVX2 nor AVX-512"
    if features.get("avx512f"):
        vectors = "AVX-512"
    elif features.get("avx2"):
        vectors = "AVX2"
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = names[0] if names else platform.machine()
    return {
        # A virtual machine often hides the model, but LLVM still tells the generation.
        "processor": f"{name} ({binding.get_host_cpu_name()})",
        "vectors": vectors,
        "cores": len(os.sched_getaffinity(0)),
    }


def find_versions():
    versions = {"Python": platform.python_version()}
    for name, distribution in PACKAGES.items():
        try:
            versions[name] = importlib.metadata.version(distribution)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


def find_commit():
    command = ["git", "rev-parse", "--short", "HEAD"]
    found = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    return found.stdout.strip() or "unknown"
