"""SDPA's sparse format, `.dat-s`."""

from mtnsdp_jax.sdpa.file import SdpaFile
from mtnsdp_jax.sdpa.reader import MAX_BYTES, MAX_COUNT, MAX_ORDER, parse_sdpa, read_sdpa

__all__ = ["MAX_BYTES", "MAX_COUNT", "MAX_ORDER", "SdpaFile", "parse_sdpa", "read_sdpa"]
