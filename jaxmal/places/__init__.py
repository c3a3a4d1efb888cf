"""The folder of a run over many places: fitting it, forecasting and planning from it, and its national page."""
