"""The sections of a fit's report. Each `*_section` returns a template's values, or None if it does not apply."""
