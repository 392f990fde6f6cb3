"""Figures for Beijing in November and December 2022.

The polls and ridership are Supplementary Tables 1 and 2 of Leung, Lau, Wong, Leung and Wu,
medRxiv 2022.12.15.22283522 (version of 16 December 2022).
"""

START, END = "2022-11-01", "2022-12-21"

# New local symptomatic cases from 1 to 11 November (Beijing Municipal Health Commission).
CASES = (28, 28, 32, 37, 43, 41, 31, 32, 34, 64, 68)

# Weibo polls: the date, those who had tested positive since 1 November, and all who answered.
POLLS = (
    ("2022-12-10", 211, 1110),
    ("2022-12-10", 214, 1021),
    ("2022-12-11", 373, 1243),
    ("2022-12-11", 524, 1622),
    ("2022-12-12", 2296, 7043),
    ("2022-12-12", 199, 552),
    ("2022-12-12", 150, 458),
    ("2022-12-13", 311, 740),
    ("2022-12-14", 345, 718),
)

# Passengers on Beijing MTR's four subway lines together, in tens of thousands, one row a week
# from 1 November to 14 December.
# fmt: off
RIDERSHIP = (
    243.5, 241.9, 241.8, 254.5, 137.0, 110.5, 234.3,
    228.1, 223.8, 218.1, 217.3, 92.8, 88.3, 218.8,
    215.4, 212.7, 206.3, 206.9, 83.1, 63.8, 127.4,
    100.5, 77.8, 57.6, 46.9, 22.8, 21.9, 54.4,
    58.7, 63.0, 64.3, 65.8, 40.8, 36.9, 84.9,
    85.6, 97.1, 97.6, 91.4, 43.9, 36.2, 66.1,
    53.6, 50.8,
)

# The 2020 census totals for ages 0-14, 15-59, 60-64 and 65+, each divided into five-year groups
# in proportion to China's population in 2020 (UN World Population Prospects 2024).
POPULATION = (
    815_091, 916_099, 860_317, 1_304_598, 1_366_988, 1_625_958, 2_003_994, 1_692_783,
    1_530_312, 1_918_551, 1_961_760, 1_598_054, 1_386_530, 1_169_726, 751_625, 990_709,
)
# fmt: on
