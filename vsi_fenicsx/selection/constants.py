"""The constants that decide answers. docs/method.md explains them under the same symbols.

They are read at each use, so that `benchmarks/constants.py` can halve and double each.
"""

FREEDOM = 40.0  # ν: the independent values that a law's misfit amounts to
SHARING = 1 / 3  # α: bands share them by this power of their signal's χ²
NOISE_DOUBT = 0.1  # η: the share by which the variance of the noise may be misjudged
MEMORY_DOUBT = 1.0  # η again, for noise that is correlated in time
UNPROVEN = 0.1  # κ: the share of what noise could hide that counts against a model
UNMODELLED = 30.0  # λ: noise that is not modelled is at most so many times what is
PRECISION = 1e-3  # ε: no measured law holds more closely, relative to the time derivative
TRUNCATION = 0.02  # c: nor than this times (kh)² + (ωΔt)²
EXACTNESS = 0.05  # ξ: the share of the freedom that sees below both, as in a simulation
COMPLEXITY = 0.25  # γ: each degree above linear costs this share of a term
LONGER = 2.0  # β: an equation with one more term is so many times less likely
WIDER = 3.0  # each wider library is so many times less likely to be needed
SIMULATOR = 3.5  # the price of a simulator's steps between frames, or of its elements
FAULT = 10.0  # that of a blur, of a gain or of a shift
SECOND_ORDER = 15.0  # that of the second order in time
IMMOBILE = 10.0  # that of a part of the signal that does not move
HIDDEN_FIELD = 15.0  # that of a field that was not measured, before its terms
ILL_POSED = 15.0  # that of an equation which cannot be run
INFLUX = 2.0  # that of an unknown influx at a boundary, before it explains anything
INFLUX_DECAY = 3.0  # how fast the logarithm of its power falls, from one smooth mode to the next
OPEN_FLUX = 9.0  # the price of a flux where the data may be cropped
WALL_ERROR = 0.015  # samples at a wall are fitted worse, by this share of the terms
RIVALRY = 3.0  # a rival within this of the best score draws a warning
SENSOR_FREEDOM = 2.0  # the independent values in one sensor's misfit: a size and a phase
SENSOR_PRECISION = 3e-3  # ε again: no sensor follows a field more closely
SENSOR_OFFSET = 0.25  # a sensor's usual offset, as a share of the field's spread
SENSOR_GAIN = 0.05  # the usual error of its gain, and its lag as a share of the signal's timescale
SENSOR_TAILS = 2.0  # the degrees of freedom of Student's prior on each of these
