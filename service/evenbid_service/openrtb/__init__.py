"""OpenRTB 2.5 and 2.6 as pure functions: parse a request, match it, render the reply, read a price."""
