"""Models, filters, forecasters and weights, and the estimators made of them."""
