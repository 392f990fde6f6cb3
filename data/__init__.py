"""Tables from the papers, and the inputs that can be downloaded."""

from calib.data.countries import demography
from calib.data.inputs import at_hand, fetch, input_files

__all__ = ["at_hand", "demography", "fetch", "input_files"]
