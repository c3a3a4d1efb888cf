"""The qualitative analysis of any `Model`: R0, equilibria, stability and the published theorems."""
