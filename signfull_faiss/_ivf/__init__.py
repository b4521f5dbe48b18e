"""The FastScan index: inverted lists of signs, refined records and graph edges."""
