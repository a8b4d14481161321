"""The closure that ``collocation`` builds.

closure     calling it, and adapting it
terms       one term: its function, its points and its weights
regions     drawing points
sensitivity how far each residual moves when the parameters do
rules       the rule for the weights, and the rule for the points
units       the unit of each unknown coefficient
noise       telling noise in data from a misfit
layers      what the autograd graph shows of the network
mistakes    warnings of mistakes that would pass unnoticed
distances   measuring a report
report      what the user is shown
checkpoint  what is saved
"""
