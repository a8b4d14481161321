"""L-BFGS on many independent problems at once. Masks take the place of branches.

problems        what is known of each problem, as tensors with a row for each
objective       the user's parameters and closure, seen as such rows
history         the pairs, and the direction that they give
wolfe           the line search
newton_check    the test of whether a stall is a minimum
flat_variables  the last trials, of variables whose slope says nothing
loop            one closure call advances every problem, each at its own stage
"""
