"""Where the benchmarks find the public data sets, such as `batting.csv`."""

import argparse
import os
from pathlib import Path


def add_data_argument(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add the argument `data`, a folder that can be left out when ALLOCATOR_TEST_DATA names it."""
    default = os.environ.get("ALLOCATOR_TEST_DATA") or None
    parser.add_argument(
        "data",
        type=_folder,
        nargs="?" if default or not required else None,
        default=default,
        help="the folder of public data sets; by default, ALLOCATOR_TEST_DATA",
    )


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)
