"""The built-in tunings. Reading a study needs their names, so this file loads no JAX."""

# Every converter has these two. They belong to its connection, and not to its controls.
CONNECTION = {"frequency_hz": 50.0, "x_step_up_pu": 0.0}
# From Yuan et al., "Placing Storage Energies for Enhancing Small-Signal Stability of
# Converter-Based Renewable Systems", IEEE Transactions on Industry Applications, 2025.
PUBLISHED = {
    "filter_x_pu": 0.05,
    "filter_b_pu": 0.05,
    "feed_forward_s": 0.01,
    "pll_kp": 26.0,
    "pll_ki": 7800.0,
    "power_kp": 0.5,
    "power_ki": 5.0,
    "current_kp": 1.0,
    "current_ki": 10.0,
    **CONNECTION,
}
TUNINGS = {"published": PUBLISHED, "damped": PUBLISHED | {"pll_kp": 50.0}}
# The short-circuit ratios that are judged. On much stronger grids a lossless filter resonates at
# kilohertz, where a model without switching, delay or losses says nothing. A step-up transformer
# alone keeps a real plant near the upper figure.
WEAKEST, STRONGEST = 0.05, 10.0


class ConverterError(ValueError):
    """No one number says how strong a grid the converter needs. The text follows its name."""
