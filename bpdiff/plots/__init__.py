"""Pictures. They never touch pyplot, so they work without a screen and change no global state."""
