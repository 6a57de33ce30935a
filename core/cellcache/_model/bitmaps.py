"""Between arrays of item numbers and bitmaps of them."""

import array

import numpy as np
from pyroaring import BitMap

from cellcache._arrays import Indices, Ints


def bitmap_of(numbers: Ints | Indices) -> BitMap:
    bitmap = BitMap(array.array("I", np.sort(numbers.astype(np.uint32)).tobytes()))  # in order, it is much quicker
    bitmap.run_optimize()
    return bitmap


def array_of(bitmap: BitMap) -> Ints:
    return np.frombuffer(bitmap.to_array(), np.uint32).astype(np.int64)
