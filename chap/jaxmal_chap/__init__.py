"""jaxmal as an external model of Chap, the DHIS2 forecasting platform."""
