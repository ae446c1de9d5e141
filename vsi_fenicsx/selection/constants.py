"""The constants that decide answers. docs/method.md explains them under the same symbols.

They are read at each use, so that `benchmarks/constants.py` can halve and double each.
"""

FREEDOM = 30.0  # ν: the independent values that a law's misfit amounts to
NOISE_DOUBT = 0.1  # η: the share by which the variance of the noise may be misjudged
UNPROVEN = 0.1  # κ: the share of what noise could hide that counts against a model
PRECISION = 1e-3  # ε: no measured law holds more closely, relative to the time derivative
TRUNCATION = 0.02  # c: nor than this times (kh)² + (ωΔt)²
EXACTNESS = 0.05  # ξ: the share of the freedom that sees below both, as in a simulation
COMPLEXITY = 0.25  # γ: each degree above linear costs this share of a term
STEPPING = 5.0  # the price of a simulator's steps between frames, and that of its elements
FAULT = 10.0  # that of a blur, of a gain or of a shift
SECOND_ORDER = 15.0  # that of the second order in time
ILL_POSED = 15.0  # that of an equation which cannot be run
INFLUX = 12.0  # that of an unknown influx at a boundary
INFLUX_SHARE = 0.4  # which also pays this share of the misfit that it explains
WALL_ERROR = 0.015  # samples at a wall are fitted worse, by this share of the terms
RIVALRY = 3.0  # a rival within this of the best score draws a warning
