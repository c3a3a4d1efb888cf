"""Works out what a table's columns hold (periods, places, counts) and which of its rows are totals."""
