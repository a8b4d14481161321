"""Fine-tuning, beside Adam, scikit-learn and torch.optim.LBFGS."""
