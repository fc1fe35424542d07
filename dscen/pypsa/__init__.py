"""PyPSA networks on typical periods or on segments. See docs/energy.md."""

from dscen.errors import import_extra

import_extra("pypsa", extra="pypsa", purpose="dscen.pypsa")

from dscen.pypsa.inputs import series, stress  # noqa: E402
from dscen.pypsa.reduction import reduce  # noqa: E402
from dscen.pypsa.runs import operate, solve  # noqa: E402

__all__ = ["operate", "reduce", "series", "solve", "stress"]
