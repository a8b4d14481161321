"""An initial matrix H0 that is learned from the pairs. Read the files in this order:

scaling   H0 = gamma / (v + floor), and how a pair updates it
floor     how far v is believed
schedule  which pairs it learns from
bases     the eigenvectors in which H0 is diagonal
stacks    weight matrices of like shape, handled in one batched product
packing   copying between the flat vector and a stack
layout    which matrices, bases and stacks a model gets
"""
