"""Two laws for how cells n climb the gradient of a signal c. Use it with --library."""

from ufl import dot, dx, grad

from vsi_fenicsx import term


@term("div(n/(1+c)^2*grad(c))")
def saturating_receptors(w, n, c):
    return -n / (1 + c) ** 2 * dot(grad(c), grad(w)) * dx


@term("div(n/c*grad(c))")
def logarithmic_sensing(w, n, c):
    return -n / c * dot(grad(c), grad(w)) * dx
