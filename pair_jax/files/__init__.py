"""Files as people have them: one reader a format, and atomic writers.

Importing this package costs only NumPy; each reader imports its own library when called.
"""

from .arrays import read, read_array, release
from .atomic import claim, write_text
from .axes import orient
from .datasets import Dataset, read_dataset
from .guard import check_unread, guarded, protect
from .images import read_images
from .lists import parse_ranges, read_indices, read_mask, read_numbers
from .settings import read_settings
from .writer import Writer, check_output

__all__ = [
    "Dataset",
    "Writer",
    "check_output",
    "check_unread",
    "claim",
    "guarded",
    "orient",
    "parse_ranges",
    "protect",
    "read",
    "read_array",
    "read_dataset",
    "read_images",
    "read_indices",
    "read_mask",
    "read_numbers",
    "read_settings",
    "release",
    "write_text",
]
