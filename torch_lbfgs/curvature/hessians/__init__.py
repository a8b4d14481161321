"""Models that give products with a Hessian, as the trust region needs."""
