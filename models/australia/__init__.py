"""Australia's 2022 Omicron waves (Trauer et al.)."""
