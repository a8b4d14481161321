"""The closure that ``collocation`` builds.

closure     calling it, and adapting it
terms       one term: its function, its points and its weights
regions     drawing points
probe       how far each residual moves when the parameters do
rules       the rule for the weights, and the rule for the points
report      what the user is shown
checkpoint  what is saved
"""
