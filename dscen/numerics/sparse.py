"""The inner products of rows that are mostly zero, but for a shift that they share."""

import numpy as np
from scipy.sparse import csr_array

from dscen.numerics import lanes
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.threads import share

_STRIPS_AT_ONCE = 4


def shifted_inner_products(rows: csr_array, shift: Floats) -> Floats:
    """Return `(rows + shift) @ (rows + shift).T`.

    Each product runs over the entries of the sparser of its two rows. One thread sums it, so the
    number of threads changes no bit.
    """
    starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    fullest_first = np.argsort(-np.diff(starts), kind="stable")
    along = rows @ shift + shift @ shift / 2
    count, step = len(along), _STRIPS_AT_ONCE * lanes.WIDTH
    result = np.empty((count, count))

    def fill(first: int) -> None:
        strip, sums = lanes.aligned(len(shift), lanes.WIDTH), lanes.aligned(1, lanes.WIDTH)
        for start in range(first, min(first + step, count), lanes.WIDTH):
            _fill_strip(
                starts, columns, rows.data, along, fullest_first[start:], strip, sums, result
            )

    share(fill, range(0, count, step))
    return result


@compiled
def _fill_strip(
    starts: Integers,
    columns: Integers,
    values: Floats,
    along: Floats,
    rows: Integers,
    strip: Floats,
    sums: Floats,
    result: Floats,
) -> None:
    """Fill in the products of all these rows with the first of them, one in each lane.

    `strip` holds those first rows side by side. It is zero before and after.
    """
    n_lanes = min(lanes.WIDTH, len(rows))
    for lane in range(n_lanes):
        for entry in range(starts[rows[lane]], starts[rows[lane] + 1]):
            strip[columns[entry], lane] = values[entry]
    for place in range(len(rows)):
        row, total = rows[place], lanes.each(0.0)
        for entry in range(starts[row], starts[row + 1]):
            total = total + lanes.each(values[entry]) * lanes.load(strip, columns[entry], 0)
        lanes.store(sums, 0, 0, total)
        for lane in range(min(n_lanes, place + 1)):
            other = rows[lane]
            result[row, other] = result[other, row] = sums[0, lane] + along[row] + along[other]
    for lane in range(n_lanes):
        for entry in range(starts[rows[lane]], starts[rows[lane] + 1]):
            strip[columns[entry], lane] = 0.0
