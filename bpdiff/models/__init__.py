"""A network with its statistics and acquisition, and the posterior that it draws."""
