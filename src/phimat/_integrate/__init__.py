"""Exponential integrators for y′ = f(t, y) and y′ = Ly + f(t, y).

`arguments` checks the call and builds the parts. In the `loop`, a method (`rosenbrock` or
`runge_kutta`) tries a `step` to the time that the `timeline` names, `control` judges its error,
`inspection` looks for what the estimate cannot see, and `output` gives the times that it passed.
"""
