"""The pictures of the manual. `scenes` runs the library, and `charts` reads the tables of docs/results.md."""
