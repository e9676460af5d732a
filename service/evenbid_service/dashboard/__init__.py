"""The page at `/dashboard`. The keeper does the work that grows with the campaigns; workers pass it on."""
