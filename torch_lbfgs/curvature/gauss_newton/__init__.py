"""The Gauss-Newton model J'J, with J the Jacobian of the residuals.

model       the damped normal equations, or their dual if that is smaller
jacobian    J, put together from the two kinds of part below, and checked
layers      the fast parts: linear layers' columns, read off the autograd graph
general     the parts that are always right, at a backward pass for each row or column
"""
