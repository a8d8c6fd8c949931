"""The C library, called through ctypes."""

import ctypes

import numpy as np

import fastkrig as fk

NAMES = "OK FULL REPEATED NOT_FINITE WRONG_SIZE BUSY ESSENTIAL NO_MEMORY IO_ERROR BAD_FILE"
STATUSES = [*NAMES.split(), "NEWER_FILE", "NO_VARIANCE", "OUTSIDE", "READ_ONLY"]
STATUSES += ["CLOSURE_FAILED", "NO_REFIT", "NOT_POSITIVE"]


def _pointer(array):
    return None if array is None else array.ctypes.data_as(ctypes.c_void_p)


class Model:
    def __init__(self, library, path, model=None, loader="load", **options):
        if model is not None:
            fk.export_model(model, path, **options)
        self.library = library
        self.path = path
        self.handle = ctypes.c_void_p()
        self.status = STATUSES[
            getattr(library, f"fk_{loader}")(bytes(path), ctypes.byref(self.handle))
        ]
        self.d, self.m = library.fk_n_inputs(self.handle), library.fk_n_outputs(self.handle)

    def __del__(self):
        if hasattr(self, "handle"):
            self.library.fk_free(self.handle)

    def __len__(self):
        return self.library.fk_size(self.handle)

    def call(self, name, *arguments):
        self.status = STATUSES[getattr(self.library, f"fk_{name}")(self.handle, *arguments)]
        return self.status

    def predict(self, Z, variance=True, jacobian=True):
        Z = np.ascontiguousarray(Z, float)
        shapes = (self.m,), variance and (self.m,), jacobian and (self.m, self.d)
        out = [np.zeros((len(Z), *shape)) if shape else None for shape in shapes]
        self.call("predict", ctypes.c_size_t(len(Z)), *map(_pointer, [Z, *out]))
        return [part[:, 0] if self.m == 1 else part for part in out if part is not None]

    def append(self, X, y):
        X, y, statuses = np.array(X, float, order="C"), np.array(y, float), np.zeros(len(X), "i")
        self.call("append", ctypes.c_size_t(len(X)), *map(_pointer, [X, y, statuses]))
        return [STATUSES[status] for status in statuses]

    def in_python(self):
        assert self.call("save", bytes(self.path)) == "OK"
        return fk.load(self.path)
