"""What inputs and results both rest on: labels, records that are pytrees, and how those are stored."""
