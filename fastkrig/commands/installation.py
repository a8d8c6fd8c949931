"""What `python -m fastkrig info` shows."""

import platform
from argparse import Namespace
from importlib import metadata
from pathlib import Path

import fastkrig as fk
from fastkrig.core.compiler.cache import cache_folder, shared_folders
from fastkrig.core.compiler.numba_internals import target_features
from fastkrig.runtime.cores import usable_cores


def describe_cache(folder: Path | None) -> str:
    if folder is None:
        return "none is writable, so each process compiles anew; set NUMBA_CACHE_DIR"
    return f"{folder} ({len(list(folder.glob('*.nbc')))} compiled functions)"


def info(options: Namespace) -> None:
    from threadpoolctl import threadpool_info

    cpu, features = target_features()
    widths = {"+avx512f": 512, "+avx": 256, "+sse2": 128, "+neon": 128}
    bits = next(
        (f"{width} bits" for flag, width in widths.items() if flag in features),
        "the default",
    )
    facts = [
        ("fastkrig", fk.__version__),
        ("Python", f"{platform.python_version()} on {platform.platform()}"),
    ]
    facts += [(name, metadata.version(name)) for name in ("numpy", "scipy", "numba", "llvmlite")]
    facts += [("vector width", f"{bits}, for {cpu}")]
    facts += [
        (
            "BLAS",
            f"{pool['internal_api']} {pool['version']} for "
            f"{pool.get('architecture', 'this machine')}, {pool['filepath']}",
        )
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    facts += [
        ("threads", f"{fk.get_num_threads()}, on {len(usable_cores())} usable cores"),
        ("cache", describe_cache(cache_folder())),
        *(("shared cache", describe_cache(folder)) for folder in shared_folders()),
    ]
    print("\n".join(f"{name:<14}{text}" for name, text in facts))
