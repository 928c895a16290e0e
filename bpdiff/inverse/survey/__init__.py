"""Quick checks of data of any size, for `bpdiff info`."""
