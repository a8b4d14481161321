"""Taking an equation to a tolerance: train, correct, estimate, and stop or go on.

solve      the user's call
loop       the loop, which ``march`` also runs on each window
training   LBFGS or GaussNewton, whichever gains faster
basis      the unknowns of the correction, and enlarging it with patches
sample     fresh points, each with its share of the loss
triangle   least squares by a QR factorisation that takes more rows
fitting    Newton's method for the correction
judging    the error that it leaves
modes      for an eigenvalue, the start from which Newton's method finds the nearest mode
result     what the user is told

Inverse problems add these:

readings   terms of no arguments, their noise and their rows
data       their part in one fit
weighing   how much they count beside the equation, and whether they agree with it
roughness  a prior for the fields that the equation leaves unknown
gauge      a condition for coefficients whose scale is free
spread     standard errors
"""
