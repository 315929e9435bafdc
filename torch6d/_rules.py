"""Constants of the channel update that the reference path and the kernels share."""

import math

LOG_2PI = math.log(2 * math.pi)

# How a direction was measured, which decides its residual.
SPHERE, AZIMUTH, ELEVATION, COSINES, SIDED_COSINES = range(5)
# Two directions are clearly on opposite sides of an array if their x components multiply to less.
OPPOSITE_SIDES = -0.05
# Range, departure and arrival have scales of their own.
CHANNEL_BLOCKS = (1, 3, 3)
# Closer than this (m) a link has no direction, and so carries no information.
COINCIDENT = 1e-6
# Keeps azimuth's Jacobian finite for a prediction at the pole.
POLE_GUARD = 1e-12
LOSSES = ("none", "huber", "cauchy")

# A candidate that exceeds another by this many standard deviations is probably a reflection …
LONGER_SIGMAS = 3.0
# … and pays this much of −2 log-likelihood. Not infinite, because the shorter one may be a false alarm.
LONGER_PENALTY = 2 * math.log(100)
# No path is shorter than the direct one, so one this far below the prediction contradicts it.
UNDERCUT_SIGMAS = 4.0
# A rejected link may just be blocked if its shortest path lies this many of its own standard deviations
# above the prediction. The prediction's spread is left out, or every long outage would look like a loss.
BLOCKED_SIGMAS = 5.0
# An update that takes the rotation's variance (rad²) from above the first to below the second has
# linearised about a guess, and may have settled on a false orientation.
ADRIFT_VARIANCE, SETTLED_VARIANCE = 2.0, 0.3
# What a step that says nothing takes off the count of misses, so that rare false alarms never add up.
MISS_FADE = 0.5
