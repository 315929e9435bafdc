"""How a path's seven parameters are grouped, and the ways in which a direction can be measured."""

# Range, departure and arrival have scales of their own.
CHANNEL_BLOCKS = (1, 3, 3)
# The kind of a direction decides its residual.
SPHERE, AZIMUTH, ELEVATION, COSINES, SIDED_COSINES = range(5)
