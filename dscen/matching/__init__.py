"""What methods are built from: options, the chooser and its costs, and the result."""

from dscen.matching.bases import build_kernel
from dscen.matching.method import Method, Options
from dscen.matching.resources import Job
from dscen.matching.result import from_rows

__all__ = ["Job", "Method", "Options", "build_kernel", "from_rows"]
