"""A trained method with its acquisition, its file, and the posterior that it draws."""
