"""Arrays as readers of files, and other containers, really hand them over.

Each takes an array and a folder, and returns the same numbers after a round trip.
"""

import itertools

import h5py
import netCDF4
import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

_numbers = itertools.count()


def _new(folder, suffix):
    return str(folder / f"{next(_numbers)}.{suffix}")


def matlab(x, folder):
    scipy.io.savemat(path := _new(folder, "mat"), {"x": x})
    loaded = scipy.io.loadmat(path)["x"]
    return loaded if sparse.issparse(x) else loaded.reshape(x.shape)  # MATLAB has only matrices


def hdf5_dataset(x, folder, order="<"):
    with h5py.File(path := _new(folder, "h5"), "w") as file:
        file.create_dataset("x", data=x, dtype=x.dtype.newbyteorder(order))
    return h5py.File(path)["x"]


def _axes(file, x):
    for axis, length in enumerate(x.shape):
        file.createDimension(f"axis{axis}", length)
    return tuple(f"axis{axis}" for axis in range(x.ndim))


def netcdf_variable(x, folder):
    file = netCDF4.Dataset(_new(folder, "nc"), "w", diskless=True, auto_complex=True)
    variable = file.createVariable("x", x.dtype, _axes(file, x))
    variable[...] = x
    return variable


def netcdf_classic(x, folder):
    """Big-endian and read-only."""
    with scipy.io.netcdf_file(path := _new(folder, "nc"), "w") as file:
        file.createVariable("x", x.dtype, _axes(file, x)).data[...] = x
    with scipy.io.netcdf_file(path, mmap=False) as file:
        return file.variables["x"].data


def memory_map(x, folder):
    """Read-only, and after a header that leaves it unaligned."""
    with open(path := _new(folder, "bin"), "wb") as file:
        file.write(b"abc" + x.tobytes("F"))
    return np.memmap(path, x.dtype.newbyteorder("<"), "r", 3, x.shape, "F")


def record_field(x, folder):
    records = np.recarray(x.shape, [("flag", "u1"), ("x", x.dtype.newbyteorder("<"))])
    records.x = x
    return records.x


def c_array(x, folder):
    kind = np.ctypeslib.as_ctypes_type(x.dtype)
    for length in reversed(x.shape):
        kind *= length
    return kind.from_buffer_copy(x.tobytes())


def labelled(x, folder):
    """Its labels run backwards, so that indexing by them gives the wrong entry."""
    labels = range(len(x))[::-1]
    return pd.Series(x, labels) if x.ndim == 1 else pd.DataFrame(x, labels, range(x.shape[1])[::-1])


def _any(x):
    return True


def _real(x):
    return x.dtype.kind != "c"


def _table(x):
    return x.ndim in (1, 2)


# Each with the arrays that it can hold.
DENSE = {
    "MATLAB": (matlab, _any),
    "HDF5": (lambda x, folder: hdf5_dataset(x, folder)[...], _any),
    "HDF5, big-endian": (lambda x, folder: hdf5_dataset(x, folder, ">")[...], _any),
    "HDF5 dataset": (hdf5_dataset, _any),
    "NetCDF": (lambda x, folder: netcdf_variable(x, folder)[...], _any),
    "NetCDF variable": (netcdf_variable, _any),
    "NetCDF classic": (netcdf_classic, lambda x: _real(x) and x.dtype != np.int64),
    "memory map": (memory_map, _any),
    "record field": (record_field, _any),
    "ctypes": (c_array, lambda x: _real(x) and x.ndim),
    "ctypes, as an array": (lambda x, folder: np.ctypeslib.as_array(c_array(x, folder)), _real),
    "memoryview": (lambda x, folder: memoryview(x), _any),
    "matrix": (lambda x, folder: matlab(x, folder).view(np.matrix), lambda x: x.ndim == 2),
    "pandas": (labelled, _table),
    "pandas, values": (lambda x, folder: labelled(x, folder).to_numpy(), _table),
    "pandas, nullable": (
        lambda x, folder: labelled(x, folder).convert_dtypes(),
        lambda x: _table(x) and x.dtype.char in "dli",
    ),
}


def matrix_market(A, folder):
    scipy.io.mmwrite(path := _new(folder, "mtx"), A.astype(np.result_type(A.dtype, float)))
    return scipy.io.mmread(path).astype(A.dtype)


def npz(A, folder):
    sparse.save_npz(path := _new(folder, "npz"), A)
    return sparse.load_npz(path)


def _in_parts(loader, index=np.int64):
    """As AnnData and MATLAB 7.3 store one: three arrays, which SciPy takes without a copy."""

    def load(A, folder):
        parts = A.data, A.indices.astype(index), A.indptr.astype(index)
        return sparse.csr_array(tuple(DENSE[loader][0](x, folder) for x in parts), A.shape)

    return load


SPARSE = {
    "MATLAB": matlab,
    "Matrix Market": matrix_market,
    "npz": npz,
    "HDF5": _in_parts("HDF5", np.uint64),
    "HDF5, big-endian": _in_parts("HDF5, big-endian"),
    "memory map": _in_parts("memory map", np.int32),
    "record field": _in_parts("record field"),
    "pandas": lambda A, folder: (
        pd.DataFrame(A.toarray()).astype(pd.SparseDtype(A.dtype, 0)).sparse.to_coo()
    ),
}
