"""The structures by which XLA calls a foreign function, as in xla/ffi/api/c_api.h of jaxlib.

Pointers are integers here, so that Python and Numba can read the same declarations. Each structure
stops at the last field that we use.
"""

import ctypes
from ctypes import c_double, c_int32, c_int64, c_size_t
from ctypes import c_ssize_t as address
from typing import Any

MAJOR_VERSION = 0  # of the interface. A minor version only adds to what is declared here
EXECUTE = 3  # the stage of a call
METADATA = 1  # the kind of an extension
INTERNAL_ERROR = 13
F32, F64 = 11, 12

# Where compiled handlers find the handler in Python, to which they pass all that they leave.
PYTHON_HANDLER = ctypes.c_void_p()


def _struct(class_name: str, /, **fields: Any) -> Any:
    return type(class_name, (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD: dict[str, Any] = {"struct_size": c_size_t, "extension": address}

Buffers = _struct("Buffers", **_HEAD, count=c_int64, kinds=address, pointers=address)
Attributes = _struct(
    "Attributes", **_HEAD, count=c_int64, kinds=address, names=address, pointers=address
)
CallFrame = _struct(
    "CallFrame",
    **_HEAD,
    api=address,
    context=address,
    stage=c_int32,
    operands=Buffers,
    results=Buffers,
    attributes=Attributes,
)
Buffer = _struct("Buffer", **_HEAD, element=c_int32, start=address, rank=c_int64, dims=address)
ArrayAttribute = _struct("ArrayAttribute", element=c_int32, length=c_size_t, start=address)
TextAttribute = _struct("TextAttribute", start=address, length=c_size_t)

Version = _struct("Version", **_HEAD, major=c_int32, minor=c_int32)
Api = _struct("Api", **_HEAD, version=Version, internal=address, create_error=address)
NewError = _struct("NewError", **_HEAD, message=ctypes.c_char_p, code=c_int32)
Extension = _struct("Extension", struct_size=c_size_t, kind=c_int32, next=address, content=address)
Metadata = _struct(
    "Metadata", struct_size=c_size_t, version=Version, traits=c_int32, state_type=c_int64
)

# Our own: what a compiled handler must know of a call. It is the first attribute.
Request = _struct(
    "Request",
    tol=c_double,
    cap=c_int64,
    by_row=c_int64,
    formula=c_int64,
    largest_defect=c_double,  # these two bound the matrices that `forward` clearly accepts
    least_eigenvalue=c_double,
    # For each array that `derive` reads or writes, which of XLA's buffers it is, or -1 for none.
    given=c_int64 * 8,
    results=c_int64 * 4,
)
