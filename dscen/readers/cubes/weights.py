"""Row weights for a cube that are given as an array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Integers
from dscen.errors import DscenError
from dscen.panel.weight_labels import in_row_order
from dscen.panel.weighting import require_shape, weight_array
from dscen.phrases import listing
from dscen.readers.cubes.arrays import array_field
from dscen.readers.cubes.fields import Cube, Field

_NAME = "row_weights"


def weights_field(
    weights: Any, sizes: dict[str, int], cube: Cube, labels: Callable[[Integers], pd.DataFrame]
) -> Field:
    """A DataArray is matched by its dimensions, a Series by its index, an array by its shape."""
    if hasattr(weights, "dims") and set(weights.dims) & set(sizes):
        return _by_dimension(weights, sizes, cube)
    shape = tuple(sizes.values())
    index = None
    if (
        isinstance(weights, pd.Series)
        and len(sizes) == 1
        and (coordinate := cube.coordinates.get(next(iter(sizes))))
    ):
        index = pd.Index(coordinate.take({0: np.arange(shape[0])}))
    values = weight_array(in_row_order(weights, math.prod(shape), labels, index))
    require_shape(values, [(math.prod(shape),), shape])
    return array_field(_NAME, sizes, values.reshape(shape))


def _by_dimension(weights: Any, sizes: dict[str, int], cube: Cube) -> Field:
    if foreign := [dim for dim, size in weights.sizes.items() if sizes.get(dim) != size]:
        raise DscenError(
            f"row_weights does not fit the rows along {listing(foreign)}: it has the sizes "
            f"{dict(weights.sizes)}, and the sample dimensions have {sizes}."
        )
    for dim in set(weights.indexes) & set(sizes) & set(cube.coordinates):
        own = cube.coordinates[dim].take({0: np.arange(sizes[dim])})
        if not np.array_equal(np.asarray(own), np.asarray(weights.indexes[dim])):
            raise DscenError(
                f'row_weights has other "{dim}" coordinates than {cube.name}, or has them in '
                "another order.\nAlign it first, for instance with reindex_like."
            )
    return array_field(_NAME, weights.dims, weight_array(weights))
