"""Inputs for Nguyen et al., Lancet Regional Health - Western Pacific 15, 100256 (2021).

The paper's supplement and code were not available. Values marked "fitted" were inferred from its
Tables 1 and 2: they reproduce those tables, and are not clinical estimates.
"""

AGES = ("0-9", "10-19", "20-29", "30-39", "40-49", "50-59", "60-69", "70+")

# UN World Population Prospects 2024, for 2020.
POPULATION = (633_363, 647_957.5, 715_411, 703_951, 637_612.5, 650_033.5, 536_630, 544_936.5)
# Māori and Pacific people in 2021, from michaelplanknz/ethnicity-disease-model-public (CC0).
MAORI_PASIFIKA = (231_940, 239_270, 207_950, 162_300, 135_290, 126_650, 83_510, 50_700)

# Davies et al. 2020.
SUSCEPTIBILITY = (0.40, 0.38, 0.79, 0.86, 0.80, 0.82, 0.88, 0.74)
CLINICAL_FRACTION = (0.29, 0.21, 0.27, 0.33, 0.40, 0.49, 0.63, 0.69)
SUBCLINICAL_INFECTIOUSNESS = 0.5
PRESYMPTOMATIC_DAYS = 2.1

# Percent of unvaccinated infections. Deaths are from Verity et al. 2020, with 70-79 and 80+
# weighted by population; admissions are fitted.
IFR = (0.00161, 0.00695, 0.0309, 0.0844, 0.161, 0.595, 1.93, 5.49)
IHR = (1.3, 1.7, 1.5, 4.3, 6.4, 9.2, 10.2, 23.1)

CLINICAL_DAYS = 7.2  # The paper's time from onset to isolation.
LATENT_DAYS, SUBCLINICAL_DAYS, HOSPITAL_DAYS = 3.9, 7.2, 8.8  # Fitted.

IMPORTS_AGED_20_TO_59 = 0.706

LEAST_COVERAGE = (0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.8)
# The share of each group that may be vaccinated, by the youngest age that may be.
ELIGIBLE = {
    0: (1, 1, 1, 1, 1, 1, 1, 1),
    12: (0, 0.79, 1, 1, 1, 1, 1, 1),
    16: (0, 0.40, 1, 1, 1, 1, 1, 1),
}

# The scenarios of Tables 1 and 2. For each effectiveness against disease and infection, the
# uptakes that are listed besides the greatest possible. All in percent.
TABLE_1 = {
    (95, 90): (90, 80, 70),
    (95, 80): (90, 80, 70),
    (95, 70): (90, 80, 70),
    (95, 60): (90, 80, 70),
    (90, 80): (90, 80, 70),
    (90, 70): (90, 80, 70),
    (90, 60): (90, 80, 70),
    (80, 70): (90, 80, 70),
    (80, 60): (90, 80, 70),
    (70, 60): (90, 80),
    (70, 50): (90,),
}
TABLE_2 = {
    (95, 90): (80, 70, 60, 50),
    (95, 80): (80, 70, 60, 50),
    (95, 70): (80, 70, 60, 50),
    (90, 80): (80, 70, 60),
    (90, 70): (80, 70, 60),
    (80, 70): (80, 70, 60),
    (80, 60): (80, 70, 60),
    (70, 50): (70,),
}
