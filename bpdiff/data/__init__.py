"""The data-set store, its generation, and readers of outside formats."""
