"""The fitted model as CasADi's functions."""
