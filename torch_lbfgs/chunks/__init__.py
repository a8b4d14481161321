"""From the losses of the chunks to the loss on all the data, for ``full_batch``."""
