"""The road from a request, through its plan, to a fusion and its products."""
