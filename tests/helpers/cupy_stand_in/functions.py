"""CuPy's functions, each computed by the one of NumPy or SciPy that has its name."""

import functools
import inspect

import cupy
import cupyx
import numpy as np

from cupy_stand_in import machine
from cupy_stand_in.arrays import OVERRIDE, Array, computed, mapped

# These look at no entry, and CuPy's own serve.
_KEPT = """broadcast_shapes can_cast common_type iscomplexobj isdtype isrealobj isscalar issubdtype
    min_scalar_type ndim promote_types result_type shape size"""
_REAL_UFUNC = cupy.ufunc
#: Names of factorisations that cuSOLVER is to fail in.
failing = set()


def checked(real, fake):
    """`fake`, for the calls that the signature of `real` admits."""
    signature = inspect.signature(real) if inspect.isfunction(real) else None

    @functools.wraps(fake, updated=())
    def call(*args, **kwargs):
        if signature is not None:
            signature.bind(*args, **kwargs)
        return fake(*args, **kwargs)

    return call


def _ufunc(real, twin):
    takes_complex = any(code in loop.split("->")[0] for loop in real.types for code in "FD")

    def call(*args, **kwargs):
        if any(hasattr(x, OVERRIDE) for x in (*args, kwargs.get("out"))):
            return real(*args, **kwargs)
        if not takes_complex and any(map(np.iscomplexobj, mapped(_sample, args[: real.nin]))):
            raise TypeError(f"Wrong type of arguments for {real.name}")
        if len(args) > real.nin and isinstance(twin, np.ufunc):
            args, kwargs["out"] = args[: real.nin], args[real.nin :]
        # Whatever the order of its operands, CuPy gives rows.
        order = {"order": "C"} if isinstance(twin, np.ufunc) else {}
        return computed(twin, args, kwargs | order)

    return call


def _sample(value):
    return value.values if isinstance(value, Array) else value


def _fits_cublas(X):
    """CuPy copies any other operand of a product. Since 14.3, a batch may have gaps."""
    if X.ndim > 2:
        return X.itemsize in X.strides[-2:]
    return X.flags.c_contiguous or X.flags.f_contiguous


def _matmul(a, b, out=None):
    if not all(isinstance(X, Array) for X in (a, b)):
        raise TypeError(f"Unsupported types {type(a)} and {type(b)}")
    for work in machine.counts:
        work.products.append(a.shape)
    for X in a.values, b.values:
        if not _fits_cublas(X) or X.dtype != np.result_type(a.dtype, b.dtype):
            machine.launch(X, X)
    if out is not None and not out.flags.c_contiguous:
        machine.launch(out.values, out.values)
    return computed(np.matmul, (a, b), {} if out is None else {"out": out})


def _function(name, twin):
    def call(*args, **kwargs):
        if name in failing and cupyx.geterr()["linalg"] == "raise":
            raise np.linalg.LinAlgError(f"{name} failed")
        result = computed(twin, args, kwargs)
        if name == "concatenate":
            result.values = np.ascontiguousarray(result.values)
        return result

    return functools.wraps(twin, updated=())(call)


def replace_all(module, twins):
    for name in dir(module):
        real, twin = getattr(module, name), getattr(twins, name, None)
        is_function = callable(twin) and not isinstance(real, type) and real is not twin
        if name[0] == "_" or name in _KEPT.split() or not is_function:
            continue
        if isinstance(real, _REAL_UFUNC):
            setattr(module, name, _ufunc(real, twin))
        elif twin is np.matmul:
            setattr(module, name, _matmul)
        elif name == "where":
            setattr(module, name, _where(real))
        else:
            setattr(module, name, checked(real, _function(name, twin)))


def _where(real):
    def where(*args):
        is_foreign = any(hasattr(x, OVERRIDE) for x in args)
        return real(*args) if is_foreign else computed(np.where, args, {})

    return where


def _array(obj, dtype=None, copy=True, order="K", **options):
    if isinstance(obj, Array):
        result = computed(np.array, (obj, dtype), {"copy": copy or None, "order": order or "K"})
        return result if type(result) is Array else Array.__getitem__(result, ...)
    values = np.array(mapped(_sample, obj), dtype, order=order or "K")
    machine.upload(values.size)
    return Array(values, machine.Device())


def _asarray(a, dtype=None, order=None, copy=None, **options):
    return _array(a, dtype, copy, order)


def _asnumpy(a, stream=None, order="C"):
    return a.get(order=order) if isinstance(a, Array) else np.asarray(a, order=order)


TRANSFERS = {
    "array": checked(cupy.array, _array),
    "asarray": checked(cupy.asarray, _asarray),
    "asnumpy": checked(cupy.asnumpy, _asnumpy),
}
