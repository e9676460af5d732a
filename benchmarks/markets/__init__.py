"""The service against a dual-descent pacer, where a DSP really is. docs/benchmark.md has the table."""
