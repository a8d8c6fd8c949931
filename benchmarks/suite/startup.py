import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fastkrig as fk

from . import problems


class WarmStart:
    timeout = 300

    def setup(self):
        self.folder = tempfile.TemporaryDirectory()
        fk.Kriging().fit(*problems.runs(200)).save(Path(self.folder.name, "model.npz"))
        np.savetxt(Path(self.folder.name, "points.txt"), problems.test_points(1000)[0])
        self.time_command_line()

    def teardown(self):
        self.folder.cleanup()

    def time_command_line(self):
        command = [sys.executable, "-m", "fastkrig", "predict", "model.npz", "points.txt"]
        subprocess.run(command, cwd=self.folder.name, check=True, stdout=subprocess.DEVNULL)
