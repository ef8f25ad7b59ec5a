"""Whether to trust a result: doubts about the fit, and checks that take further fits."""
