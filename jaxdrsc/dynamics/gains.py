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
# A grid-forming inverter's controls, of typical size. They stand for no maker's product.
DROOP = {
    "inertia_s": 0.25,
    "swing_damping": 50.0,
    "mvar_droop": 0.05,
    "mvar_filter_s": 0.02,
    "voltage_kp": 0.59,
    "voltage_ki": 736.0,
    "current_kp": 1.27,
    "current_ki": 14.3,
    "active_damping": 0.2,
    "active_damping_rad_per_s": 50.0,
    "filter_r_pu": 0.003,
    "filter_x_pu": 0.08,
    "filter_b_pu": 0.074,
    "step_up_r_pu": 0.01,
}
FORMING_TUNINGS = {"droop": DROOP, "vsm": DROOP | {"inertia_s": 4.0, "swing_damping": 100.0}}
# Swings between sources are slower than this. They depend on stabilisers, which a study lacks.
SWINGS_HZ = 2.0
# The short-circuit ratios that are judged. On much stronger grids a lossless filter resonates at
# kilohertz, where a model without switching, delay or losses says nothing. A step-up transformer
# alone keeps a real plant near the upper figure.
WEAKEST, STRONGEST = 0.05, 10.0


class ConverterError(ValueError):
    """No one number says how strong a grid the converter needs. The text follows its name."""
