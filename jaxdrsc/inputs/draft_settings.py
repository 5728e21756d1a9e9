"""The settings that every drafted study with a network assumes."""

STABILITY_TOML = """\
[stability]
index = "gscr"
limit = 2.0        # ASSUMED: the least gSCR at which the inverters are stable
confidence = 0.95  # ASSUMED: how sure you must be of that in each hour

[uncertainty]
cv = 0.05  # ASSUMED: each reactance's standard deviation over its mean; a cv column overrides it
"""
