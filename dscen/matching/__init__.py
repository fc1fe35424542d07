"""What methods are built from: options, selection, weights, the result and the cost."""

from dscen.matching.cost import Job
from dscen.matching.method import Method, Options
from dscen.matching.result import from_rows
from dscen.matching.selection import build_kernel

__all__ = ["Job", "Method", "Options", "build_kernel", "from_rows"]
