"""Speed as a ratio to a peer in the same run. Run one with `python -m benchmarks.NAME`."""

import os

# A time that includes compilation must not depend on what an earlier run kept.
os.environ["JAXDRSC_CACHE"] = "off"
