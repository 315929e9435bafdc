"""The filter itself, which knows nothing of radio.

A ``Model`` does its layer's work through a ``Core``. ``EagerCore`` runs that in PyTorch, and ``KernelCore`` writes it
into a kernel. They differ only in the algebra on the joint covariance, whose size a kernel learns at run time.
"""
