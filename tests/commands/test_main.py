import re
import subprocess
import sys


def test_the_demo_runs_from_any_folder(tmp_path):
    command = [sys.executable, "-X", "utf8", "-m", "fastkrig", "demo"]
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True
    )
    q2, coverage = re.search(r"Q² ([\d.]+), coverage .* ([\d.]+)%", result.stdout).groups()
    assert float(q2) > 0.9
    assert 70 < float(coverage) <= 100
    assert "Sobol' indices" in result.stdout
    assert "lookup table" in result.stdout
    assert "Timings" in result.stdout
    assert result.stderr == ""
