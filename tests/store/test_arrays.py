import tempfile
import tracemalloc

import numpy as np
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from vista.files import Location
from vista.store.arrays import write_arrays

DTYPES = st.sampled_from(["?", "u1", "i1", "i2", "i4", "i8", "u8", "f2", "f4", "f8"])
ARRAYS = npst.arrays(DTYPES, npst.array_shapes(min_side=0, max_side=4))


@given(st.dictionaries(st.text("ab.é", min_size=1), ARRAYS | ARRAYS.map(np.transpose), max_size=4))
def test_the_library_reads_the_arrays_that_were_written(arrays):
    with tempfile.TemporaryDirectory() as folder:
        file = Location.of(folder) / "arrays.safetensors"
        assert write_arrays(file, arrays) == file.sha256()
        read = safetensors.numpy.load_file(file.path)
    assert read.keys() == arrays.keys()
    for name, each in arrays.items():
        np.testing.assert_array_equal(read[name], each, strict=True)


def test_writing_holds_no_copy_of_an_array(tmp_path):
    file, large = Location.of(str(tmp_path)) / "large.safetensors", np.arange(1 << 21)
    tracemalloc.start()
    try:
        write_arrays(file, {"large": large})
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < large.nbytes / 4
    np.testing.assert_array_equal(safetensors.numpy.load_file(file.path)["large"], large)
