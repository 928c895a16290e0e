"""The paper's studies: short declarations over one laboratory that trains, scores and remembers."""
