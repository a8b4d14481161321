"""Taking an equation to a tolerance: train, correct, estimate, and stop or go on.

solve      the user's call
loop       the loop, which ``march`` also runs on each window
training   LBFGS or GaussNewton, whichever gains faster
basis      the unknowns of the correction, and enlarging it with patches
sample     fresh points, each with its share of the loss
triangle   least squares by a QR factorisation that takes more rows
fitting    Newton's method for the correction
judging    the error that it leaves
result     what the user is told
"""
