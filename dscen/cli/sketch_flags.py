"""The flags that only `sketch` and `merge` have. Nothing here loads NumPy or Dask."""

import argparse

from dscen.cli import values


def add_sketch_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to keep").add_argument
    add(
        "--order",
        type=values.count,
        metavar="Q",
        help="Keep the moments up to degree 2Q. The default, 1, keeps the mean and covariance.",
    )
    add("--name", help="What to call the source in merged results. Default: its file's name.")
    _add_shared_flags(parser)


def add_merge_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="PART", help="A sketch or other scenarios, or a glob.")
    add(
        "--weights",
        type=values.numbers,
        metavar="A,B",
        help="Each part's weight, in place of its panel's total weight.",
    )
    _add_shared_flags(parser)


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A .parquet or .zarr path or URL.",
    )
    add(
        "--size",
        type=values.count,
        metavar="M",
        help="The most rows. Default: 65,536, or fewer on a wide panel.",
    )
    add("--seed", type=values.count, metavar="S", help="Another seed, other rows. Default: 0.")
