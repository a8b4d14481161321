"""What ``march`` is made of.

march     the public function
times     where the terms begin, end or jump
problem   which terms make an initial-value problem, and what they are within one window
attempt   one try at one window, and the error that it inherits
control   how long each window is
whole     marching again, until the whole time meets the tolerance of ``solve``
record    what is remembered of it
result    what the user is shown
"""
