"""Reports on what was bought, from the rows that the ledger keeps."""
