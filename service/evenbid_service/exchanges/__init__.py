"""Each exchange's own ways: its settings, and how its notices give prices."""
