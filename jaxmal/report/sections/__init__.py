"""The sections of a fit's report. Each `*_section` returns a `Section`, or None if it does not apply."""
