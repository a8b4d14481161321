"""The Gauss-Newton model J'J, with J the Jacobian of the residuals.

model       the damped normal equations, or their dual if that is smaller
undamped    the covariance of a fit, and what a full step would gain
jacobian    J, put together from the two kinds of part below, and checked
gram        J J', from the layers' factors where that is quicker
layers      the fast parts: a network's columns, from a few backward passes in all
graph       where weights meet points in the autograd graph
uses        what each point adds to a weight's gradient there
groups      which residuals can share a backward pass
general     the parts that are always right, at a backward pass for each row or column
"""
