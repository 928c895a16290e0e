"""Files: other people's formats, raw records of instruments, data sets, results, and the upgrades of old records."""
