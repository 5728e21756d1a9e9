"""Values printed in Chu and Teng's case studies. They are shown, and never used to compute."""

FIRST_COEFFICIENTS = {
    "paper_mean": (2.392, 1.458, 0.407, 0.478, -0.078),
    "paper_mean_mc": (2.496, 1.474, 0.389, 0.471, -0.088),
    "paper_variance": (0.438e-3, 3.470e-3, 0.399e-3, 0.249e-3, 0.689e-3),
    "paper_variance_mc": (0.405e-3, 3.644e-3, 0.392e-3, 0.258e-3, 0.653e-3),
}
# (MAPE of the means, MAPE of the variances), in percent.
MAPE_BY_CV = {0.05: (5.04, 7.82), 0.1: (6.01, 8.02), 0.15: (7.25, 8.26), 0.2: (8.67, 8.73)}
MAPE_118 = (6.28, 8.33)
SECONDS_PER_STEP = {
    "ieee39": {"none": 0.843, "nominal": 1.850, "robust": 2.929},
    "ieee39-stochastic": {"none": 1.234, "nominal": 12.661, "robust": 17.079},
    "ieee118": {"none": 1.632, "nominal": 2.950, "robust": 6.264},
}
CLAIMS = {
    "moments": "MAPE is 5.04% for the means and 7.82% for the variances. Its K1 to K5 stand "
    "beside our first five, but it does not say which features they belong to.",
    "coefficients": "K is close to linear in each parameter.",
    "convergence": "The sample mean settles after 5,000 to 10,000 draws.",
    "mape": "Both errors grow with the CV, and stay below 9% at a CV of 20%.",
    "wind": "Costs are close below 3 GW; at 6 GW Case III costs about 40,000 per hour more than "
    "Case II. Case I's violations rise from about 5% at 3 GW to about 45%, Case II's stay below "
    "10%, and Case III has none.",
    "hourly": "Case III uses about 300 MW less wind than Case II, and at least as many machines.",
    "margin": "No violations takes a margin of 20% at 360,840 per hour, against 324,650 for "
    "Case III.",
    "uncertainty": "Cost rises about linearly with the variance, and the equivalent limit rises.",
    "timing": "Its times are Gurobi's on an Intel i7-7820X, so only their ratios compare.",
    "mape-118": "The errors on 118 buses are little larger than on 39.",
}
