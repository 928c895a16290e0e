"""Which hypothesis explains a measurement: the hypotheses, their score, and the loop over them."""
