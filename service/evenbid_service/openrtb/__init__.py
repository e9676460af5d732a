"""OpenRTB 2.5 and 2.6 as pure functions: requests, floors, names and markup."""
