"""What ``march`` is made of.

problem   which terms make an initial-value problem, and what they are within one window
training  training one window until its error is small, or will not become so
errors    the error that a window adds, and the doubt that it inherits
control   how long each window is
record    what is remembered of it
result    what the user is shown
"""
