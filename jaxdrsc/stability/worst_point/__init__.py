"""The worst parameters within the ellipsoid: a search for them, and a proof."""
