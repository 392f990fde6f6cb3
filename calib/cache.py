"""Where calib keeps what it can make or fetch again."""

import os
from pathlib import Path

import platformdirs


def cache_folder(purpose: str) -> Path:
    """A folder under ``CALIB_CACHE``, or under the user's cache folder. It may not exist yet."""
    return Path(os.environ.get("CALIB_CACHE") or platformdirs.user_cache_dir("calib")) / purpose
