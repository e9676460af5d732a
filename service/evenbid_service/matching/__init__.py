"""Which campaigns may bid on an impression, with which creative, and on what terms."""
