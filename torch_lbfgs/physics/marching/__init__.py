"""What ``march`` is made of.

march     the public function
times     where the terms begin, end or jump
problem   which terms make an initial-value problem, and what they are within one window
training  training one window until its error is small, or will not become so
errors    the error that a window adds, and the error that it inherits
control   how long each window is
record    what is remembered of it
result    what the user is shown
"""
