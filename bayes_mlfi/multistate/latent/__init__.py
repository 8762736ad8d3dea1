"""The latent states: what state a person is really in, and how that shows in the data.

Phases of a stay, wrong answers, sets such as ``H|D`` and classes of a person effect are all cases
of this. Likelihoods, projections and simulations run on them, and report by the model's own states.
"""
