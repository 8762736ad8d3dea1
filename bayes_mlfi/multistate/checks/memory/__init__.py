"""The ``memory`` check: given the present state, does the one before, or the time in it, predict the next?

What happens next, less what the fit expects from a person's whole past, has mean zero whatever that
past was. That holds for a model with bands or latent states too, so one test serves before a cure and
after it.
"""
