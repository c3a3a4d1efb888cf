"""The published systems, with their equations written out as in the papers."""
