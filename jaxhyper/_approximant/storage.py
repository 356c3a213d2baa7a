"""Saving and loading, in the format that docs/file-format.md describes."""

import contextlib
import os
import pathlib
import shutil
import uuid
import warnings
import zipfile
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.dense import DenseApproximant
from jaxhyper._approximant.train import CURApproximant
from jaxhyper._basis import check_bases
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_choice, check_domain, check_memory

FORMAT = "jaxhyper"
VERSION = 1
COEFFICIENT_TYPES = ("float32", "float64", "complex64", "complex128")

Entries = dict[str, np.ndarray]


def save(path: str | os.PathLike[str], g: Approximant) -> None:
    """Write an approximant to one `.npz` file, with no pickle inside.

    The file is replaced in one step, so a save that fails leaves an older file whole.

    Args:
        path: the file's name, used as it is: no suffix is added.
        g: the approximant.

    Example:
        >>> import tempfile
        >>> import jaxhyper as jh
        >>> g = jh.from_coefficients([1.0, 2.0], [(-1, 1)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jh.save(f"{folder}/g.npz", g)
        ...     print(jh.load(f"{folder}/g.npz")(0.5))
        2.0
    """
    # A link keeps pointing at the file that it names.
    target = _check_path(path).resolve()
    entries = _to_entries(g)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` is in a folder that does not exist: {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"`path` must name a regular file; {target} is something else.")
    draft = target.with_name(f".jaxhyper-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Approximant:
    """Read an approximant that `save` wrote, bit for bit. See `save` for an example.

    With `jax_enable_x64` off, a file in double precision is rounded, with a warning.

    Args:
        path: the file's name.

    Raises:
        ValueError: if the file is damaged, is not an approximant, or has a newer format.
    """
    source = _check_path(path)
    with source.open("rb") as file:
        try:
            entries = _read_archive(file)
            basis, domain, arrays = _from_entries(entries)
            rounded = [_to_working_type(array) for array in (domain, *arrays)]
            bounds = check_domain(rounded[0])
        except ValueError as error:
            raise ValueError(f"Cannot load `path` {str(source)!r}. {error}") from error
    if any(
        new.itemsize < old.itemsize for new, old in zip(rounded, (domain, *arrays), strict=True)
    ):
        warnings.warn(
            f"{str(source)!r} holds float64, which is rounded to float32 because jax_enable_x64 is "
            'off. To keep it, call jax.config.update("jax_enable_x64", True) at start-up.',
            stacklevel=2,
        )
    leaves = jax.device_put(tuple(rounded[1:]))
    if _text(entries, "kind") == "dense":
        return DenseApproximant(leaves[0], bounds, basis)
    return CURApproximant(leaves, bounds, basis)


def _check_path(path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a file name; got a {type(path).__name__}.")
    return pathlib.Path(path).expanduser()


def _to_entries(g: Any) -> dict[str, Any]:
    if not isinstance(g, Approximant):
        raise TypeError(
            f"`g` must be an approximant; got a {type(g).__name__}. Constructors return (g, info)."
        )
    if is_traced(g):
        raise TypeError("`g` is traced, so it has no values yet. Save it outside `jit` or `grad`.")
    named: dict[str, Any]
    if isinstance(g, DenseApproximant):
        named = {"kind": "dense", "coefficients": g.params}
    else:
        named = {"kind": "train"} | {f"core_{k}": core for k, core in enumerate(g.params)}
    named |= {"format": FORMAT, "version": VERSION, "basis": g.basis, "domain": g.domain}
    entries = {name: np.asarray(value) for name, value in named.items()}
    try:
        _from_entries(entries)
    except ValueError as error:
        raise ValueError(
            f"`g` is not one well-formed approximant. {error} Save the members of a batch from "
            "`vmap` one by one."
        ) from None
    return entries


def _read_archive(file: BinaryIO) -> Entries:
    """Every array of the archive, once its header has shown that it is ours."""
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            ours = {"format.npy", "version.npy"} <= set(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        raise ValueError("It is truncated, or is not a `.npz` archive.") from None
    if not ours:
        raise ValueError("It is an archive, but not one that `jaxhyper.save` wrote.")
    check_memory("It", size)
    file.seek(0)
    try:
        with np.load(file, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays.files}
    # Damage surfaces as errors of zipfile, zlib, NumPy or the tokenizer, with no common base.
    except Exception as error:
        raise ValueError(f"It is damaged: {error}") from error


def _entry(entries: Entries, name: str) -> np.ndarray:
    if name not in entries:
        raise ValueError(f"The entry `{name}` is missing.")
    return entries[name]


def _text(entries: Entries, name: str) -> Any:
    return _entry(entries, name).astype(str).tolist()


def _from_entries(entries: Entries) -> tuple[tuple[str, ...], np.ndarray, list[np.ndarray]]:
    """Check the entries against the format. Returns the bases, the domain and the leaves."""
    version = _entry(entries, "version")
    if _text(entries, "format") != FORMAT or version.shape or version.dtype.kind not in "iu":
        raise ValueError("It is an archive, but not one that `jaxhyper.save` wrote.")
    if version != VERSION:
        advice = " The file is newer: upgrade jaxhyper." if version > VERSION else ""
        raise ValueError(f"Its format version is {version}; this reads version {VERSION}.{advice}")
    domain = _entry(entries, "domain")
    check_choice("domain.dtype", domain.dtype.name, COEFFICIENT_TYPES[:2])
    if domain.shape[1:] != (2,) or not domain.size:
        raise ValueError(f"`domain` has shape {domain.shape}, not one pair for each variable.")
    ndim = len(domain)
    bases = check_bases(_text(entries, "basis"), ndim)
    if check_choice("kind", _text(entries, "kind"), ("dense", "train")) == "dense":
        arrays = [_entry(entries, "coefficients")]
        sizes = arrays[0].shape[:ndim]
    else:
        arrays = [_entry(entries, f"core_{k}") for k in range(ndim)]
        sizes = _train_sizes([core.shape for core in arrays])
    for array in arrays:
        check_choice("the coefficients' dtype", array.dtype.name, COEFFICIENT_TYPES)
    if len(sizes) < ndim or any(
        n == 0 or basis.size(basis.degree(n)) != n for basis, n in zip(bases, sizes, strict=True)
    ):
        raise ValueError(f"The numbers of coefficients, {sizes}, do not suit the bases.")
    return tuple(basis.name for basis in bases), domain, arrays


def _train_sizes(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    bonds = [(1,), *(shape[2:] for shape in shapes[:-1])]
    if any(len(s) < 2 or s[:1] != bond for s, bond in zip(shapes, bonds, strict=True)):
        raise ValueError(f"The cores' shapes, {shapes}, do not form a train.")
    return tuple(shape[1] for shape in shapes)


def _to_working_type(array: np.ndarray) -> np.ndarray:
    """The array in this machine's byte order, and in the precision that JAX allows."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    with np.errstate(over="ignore"):
        result = array.astype(dtype, copy=False)
    if (np.isfinite(array) & ~np.isfinite(result)).any() or (array.any() and not result.any()):
        raise ValueError("Its values are beyond the range of float32. Switch on jax_enable_x64.")
    return result
