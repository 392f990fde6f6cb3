"""Seeds for users who give none."""

import secrets

from calib.errors import require_count


def chosen_seed(seed: int | None) -> int:
    require_count("seed", seed, 0)
    return secrets.randbelow(2**31) if seed is None else int(seed)
