"""Calling the LAPACK of SciPy without the interpreter's lock, which its Python wrappers keep."""

import ctypes
from functools import cache
from typing import Any

import numpy as np

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def lapack(name: str, *arguments: str | int | np.ndarray[Any, Any]) -> None:
    """Call a routine with all its arguments, in Fortran's order. Nothing is checked.

    An array stands for the address of its first element, and holds float64 or C ints.
    """
    _routine(name)(*map(_reference, arguments))


@cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_lapack

    capsule = vars(cython_lapack)["__pyx_capi__"][name]  # where Cython's `cimport` finds it too
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


def _reference(argument: str | int | np.ndarray[Any, Any]) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    return argument.encode() if isinstance(argument, str) else ctypes.byref(ctypes.c_int(argument))
