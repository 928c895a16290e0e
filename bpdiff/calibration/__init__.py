"""From an instrument's record to data: traces, raw fields, and the unknowns of the rig."""
