"""What methods are built from: options, the chooser and its costs, and the result."""

from dscen.extraction.matching.bases import build_kernel
from dscen.extraction.matching.method import Method, Options
from dscen.extraction.matching.resources import Job
from dscen.extraction.matching.result import from_rows

__all__ = ["Job", "Method", "Options", "build_kernel", "from_rows"]
