"""PyMC models, compiled likelihoods and sampling. Nothing else imports PyMC, PyTensor or nutpie."""
