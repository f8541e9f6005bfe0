"""The Zarr store that holds a campaign's fits and their summary."""

from data2ld.storage._errors import StoreError
from data2ld.storage._open import open_fits, open_summary

__all__ = ["StoreError", "open_fits", "open_summary"]
