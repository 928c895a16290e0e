"""From an instrument's record to the scattered field: traces, total fields and reference scans."""
