"""A fit as one page that can be sent to a colleague."""

from jaxmal.report.page import write_report

__all__ = ["write_report"]
