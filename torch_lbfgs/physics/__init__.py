"""Stating an equation, training a network on it, and judging the answer.

field        a network in the user's units
correction   what ``solve`` adds to that network
norms        layers whose higher derivatives torch gets wrong
derivatives  by the points
collocation  reading the user's terms
closure      calling their loss, and adapting it
terms        one term: its function, its points and its weights
regions      drawing points
sensitivity  how far each residual moves when the parameters do
rules        the rule for the weights, and the rule for the points
units        the unit of each unknown coefficient
noise        telling noise in data from a misfit
smoothness   refusing derivatives that would be wrong
jumps        finding where a function jumps
layers       what a term's calls show of the network
mistakes     warnings of mistakes that would pass unnoticed
precision    the flags that cost float32 its digits
distances    measuring a report
report       what the user is shown
linearised   the Jacobian by a sample of the weights
domain       where an error is taken
enrichment   steep features beside the network
estimate     the error, by the fit of ``solve`` on paper
checkpoint   what is saved
old_names    for earlier pickles
solve        one call from an equation to a tolerance
solving/     its loop
marching/    cutting the time into windows
"""
